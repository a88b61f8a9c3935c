//! The log. Lines wait in a bounded buffer, so that a slow reader of standard error never stalls a request.

use std::io::{self, IsTerminal, Write};
use std::time::Duration;

use anabranch_config::LogFormat;
use anyhow::{Result, anyhow};
use parking_lot::{Condvar, Mutex};
use tracing::Level;
use tracing_subscriber::filter::{LevelFilter, Targets, filter_fn};
use tracing_subscriber::prelude::*;

const VARIABLE: &str = "ANABRANCH_LOG";
const MOST_BUFFERED: usize = 4 << 20;
/// The least time between two writes, so that a busy gateway's lines share a system call.
const PAUSE: Duration = Duration::from_millis(50);
const EXIT_PATIENCE: Duration = Duration::from_secs(2);

static BUFFER: Mutex<Buffer> = Mutex::new(Buffer { lines: Vec::new(), dropped: 0, is_writing: false });
static FILLED: Condvar = Condvar::new();
static WRITTEN: Condvar = Condvar::new();

/// The level that `ANABRANCH_LOG` gives.
pub fn level() -> Result<LevelFilter> {
    match std::env::var(VARIABLE) {
        Ok(level) if !level.is_empty() => level
            .parse()
            .map_err(|_| anyhow!("{VARIABLE}: {level:?} is not a level; use error, warn, info or debug")),
        _ => Ok(LevelFilter::INFO),
    }
}

/// Logs to standard error.
pub fn start(format: LogFormat, access_log: bool) -> Result<()> {
    let level = level()?;
    let access = if access_log { level } else { LevelFilter::OFF };
    let targets = Targets::new().with_default(level).with_target("anabranch::access", access);
    // Libraries print whole requests, signatures and keys included, so only their warnings pass,
    // and none of those of s3s.
    let no_secrets = filter_fn(|event| match event.target() {
        target if target.starts_with("anabranch") => true,
        target => *event.level() <= Level::WARN && !target.starts_with("s3s"),
    });
    let lines = tracing_subscriber::fmt::layer().with_writer(|| Line);
    let lines = match format {
        LogFormat::Plain => lines.with_target(false).with_ansi(io::stderr().is_terminal()).boxed(),
        LogFormat::Json => lines.json().flatten_event(true).boxed(),
    };
    std::thread::Builder::new().name("log".into()).spawn(write_out)?;
    Ok(tracing_subscriber::registry().with(lines).with(targets).with(no_secrets).try_init()?)
}

/// Waits, though not for long, until all is written.
pub fn finish() {
    let is_pending = |buffer: &mut Buffer| buffer.is_writing || !buffer.lines.is_empty();
    WRITTEN.wait_while_for(&mut BUFFER.lock(), is_pending, EXIT_PATIENCE);
}

struct Buffer {
    lines: Vec<u8>,
    dropped: u64,
    is_writing: bool,
}

/// Each write is one whole line.
struct Line;

impl Write for Line {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let mut buffer = BUFFER.lock();
        if buffer.lines.len() < MOST_BUFFERED {
            buffer.lines.extend_from_slice(line);
            FILLED.notify_one();
        } else {
            buffer.dropped += 1;
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn write_out() {
    loop {
        let mut buffer = BUFFER.lock();
        FILLED.wait_while(&mut buffer, |buffer| buffer.lines.is_empty());
        let (lines, dropped) = (std::mem::take(&mut buffer.lines), std::mem::take(&mut buffer.dropped));
        buffer.is_writing = true;
        drop(buffer);
        if dropped > 0 {
            tracing::warn!(dropped, "log lines were dropped, because standard error is read too slowly");
        }
        // There is nowhere to report that the log cannot be written.
        let _ = io::stderr().write_all(&lines);
        BUFFER.lock().is_writing = false;
        WRITTEN.notify_all();
        std::thread::sleep(PAUSE);
    }
}
