//! Tables for people, JSON for scripts, progress bars and confirmations.

use std::io::{self, IsTerminal, Write};
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use anabranch_catalog::Timestamp;
use anabranch_config::{counted, read_text};
use anabranch_engine::{Progress, ProgressUnit};
use anyhow::{Context, Result, bail};
use bytesize::ByteSize;
use comfy_table::{Table, presets};
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;

use crate::command::confirm::confirm;

/// Stands for a value that is unknown or unset.
pub const NONE: &str = "-";

#[derive(Clone, Copy, clap::Args)]
#[command(next_help_heading = "Output")]
pub struct Terminal {
    /// Print the API's answer as JSON
    #[arg(long, global = true)]
    json: bool,
    /// Do not ask before something destructive
    #[arg(long, short, global = true)]
    yes: bool,
}

impl Terminal {
    pub fn show<T: Serialize>(self, value: &T, text: impl FnOnce(&T) -> String) -> Result<()> {
        let text = if self.json { serde_json::to_string_pretty(value)? } else { text(value) };
        Ok(writeln!(io::stdout(), "{}", text.trim_end())?)
    }

    /// Reports a change to which the API has no answer.
    pub fn done(self, message: impl Into<String>) -> Result<()> {
        self.show(&serde_json::Map::new(), |_| message.into())
    }

    pub fn confirm(self, consequence: &str) -> Result<()> {
        confirm(self.yes, consequence)
    }
}

/// Drawn on standard error, if that is a terminal.
pub fn progress(bytes: u64) -> Result<ProgressBar> {
    let style =
        ProgressStyle::with_template("{wide_bar} {decimal_bytes}/{decimal_total_bytes}, {eta} left {msg}")?;
    Ok(ProgressBar::new(bytes).with_style(style))
}

pub fn table<const N: usize>(header: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
    let mut table = Table::new();
    table.load_style(presets::NOTHING);
    if header.iter().any(|name| !name.is_empty()) {
        table.set_header(header);
    }
    // An object key may hold escape sequences, which must not reach the terminal.
    let tame = |c: char| if c.is_control() { c.escape_default().to_string() } else { c.to_string() };
    table.add_rows(rows.into_iter().map(|row| row.map(|cell| cell.chars().map(tame).collect::<String>())));
    table.column_iter_mut().for_each(|column| _ = column.set_padding((0, 2)));
    table.trim_fmt()
}

pub fn fields<const N: usize>(rows: [(&str, String); N]) -> String {
    table(["", ""], rows.map(|(name, value)| [name.into(), value]))
}

pub fn size(bytes: u64) -> String {
    ByteSize(bytes).display().si().to_string()
}

pub fn rate(bytes_a_second: f64) -> String {
    format!("{}/s", size(bytes_a_second as u64))
}

pub fn millis(seconds: f64) -> String {
    format!("{:.1} ms", seconds * 1000.0)
}

pub fn moment(time_ms: i64) -> String {
    // The formatter panics past the year 9999.
    let time = Timestamp(time_ms.min(253_402_300_799_000));
    humantime::format_rfc3339_seconds(SystemTime::from(time)).to_string()
}

pub fn span(seconds: f64) -> String {
    humantime::format_duration(Duration::from_secs(seconds as u64)).to_string()
}

/// Like "40% of 2.0 TB, about 3h 20m left".
pub fn headway(Progress { done, total, unit, seconds_left, at_most }: Progress) -> String {
    let whole = match unit {
        ProgressUnit::Bytes => size(total),
        ProgressUnit::Blocks => counted(total, "block", "blocks"),
        ProgressUnit::Replicas => counted(total, "replica", "replicas"),
    };
    let (bound, roughly) = if at_most { ("at most ", "at most") } else { ("", "about") };
    let left = seconds_left.map(|seconds| {
        // An estimate is good for two units at best.
        let step =
            [(86_400, 3600), (600, 60)].into_iter().find(|(from, _)| seconds >= *from).map_or(1, |it| it.1);
        format!(", {roughly} {} left", span((seconds / step * step) as f64))
    });
    let percent = u128::from(done) * 100 / u128::from(total.max(1));
    format!("{percent}% of {bound}{whole}{}", left.unwrap_or_default())
}

pub fn known<T>(value: Option<T>, text: impl FnOnce(T) -> String) -> String {
    value.map_or_else(|| NONE.into(), text)
}

pub fn text(value: &Option<impl ToString>) -> String {
    known(value.as_ref(), ToString::to_string)
}

/// From a variable or a prompt, since the arguments of a command are there for all to see.
pub fn credential(variable: &str, prompt: &str, is_secret: bool) -> Result<String> {
    if let Some(value) = std::env::var(variable).ok().filter(|value| !value.trim().is_empty()) {
        return Ok(value.trim().into());
    }
    if !io::stdin().is_terminal() || !io::stderr().is_terminal() {
        bail!("set {variable}, or run this in a terminal to be asked for it");
    }
    let terminal = console::Term::stderr();
    terminal.write_str(&format!("{prompt}: "))?;
    Ok(if is_secret { terminal.read_secure_line()? } else { terminal.read_line()? }.trim().into())
}

/// The text of the file that `--ca` names.
pub fn certificates(file: Option<PathBuf>) -> Result<Option<String>> {
    file.map(|file| read_text(&file).with_context(|| format!("--ca {}", file.display()))).transpose()
}
