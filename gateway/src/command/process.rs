//! What every server process sets up: logs, signals, descriptors, ports and its directory.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, ErrorKind, IsTerminal};
use std::net::SocketAddr;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use anabranch_config::{LogFormat, SecretSource, TlsFiles};
use anabranch_nodes::{Certificate, Listener};
use anyhow::{Context, Result, anyhow, bail};
use rustix::fs::Access;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;
use tracing::Level;
use tracing_subscriber::filter::{LevelFilter, Targets, filter_fn};
use tracing_subscriber::prelude::*;

const LOG_VARIABLE: &str = "ANABRANCH_LOG";

/// Logs to standard error, at the level that `ANABRANCH_LOG` gives.
pub fn start_logging(format: LogFormat, access_log: bool) -> Result<()> {
    let level = match std::env::var(LOG_VARIABLE) {
        Ok(level) if !level.is_empty() => level.parse().map_err(|_| {
            anyhow!("{LOG_VARIABLE}: {level:?} is not a level; use error, warn, info or debug")
        })?,
        _ => LevelFilter::INFO,
    };
    let access = if access_log { level } else { LevelFilter::OFF };
    let targets = Targets::new().with_default(level).with_target("anabranch::access", access);
    // Libraries print whole requests, signatures and keys included, so only their warnings pass,
    // and none of those of s3s.
    let no_secrets = filter_fn(|event| match event.target() {
        target if target.starts_with("anabranch") => true,
        target => *event.level() <= Level::WARN && !target.starts_with("s3s"),
    });
    let lines = tracing_subscriber::fmt::layer().with_writer(io::stderr).log_internal_errors(false);
    let lines = match format {
        LogFormat::Plain => lines.with_target(false).with_ansi(io::stderr().is_terminal()).boxed(),
        LogFormat::Json => lines.json().flatten_event(true).boxed(),
    };
    Ok(tracing_subscriber::registry().with(lines).with(targets).with(no_secrets).try_init()?)
}

/// Is cancelled by the first SIGTERM or Ctrl-C. A second one ends the process at once.
pub fn stop_signal() -> Result<CancellationToken> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let stop = CancellationToken::new();
    let trigger = stop.clone();
    tokio::spawn(async move {
        loop {
            tokio::select! {
                _ = terminate.recv() => {}
                _ = interrupt.recv() => {}
            }
            if trigger.is_cancelled() {
                std::process::exit(130);
            }
            tracing::info!("stopping once the requests in flight are answered; signal again to stop now");
            trigger.cancel();
        }
    });
    Ok(stop)
}

/// The usual soft limit of 1,024 descriptors is below our limit on connections.
pub fn raise_descriptor_limit() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }) {
        tracing::debug!(%error, "cannot raise the limit on open files");
    }
}

/// `flag` is the one that sets the address.
pub fn listen(address: SocketAddr, flag: &str, tls: Option<&TlsFiles>) -> Result<Listener> {
    let listener = Listener::bind(address).map_err(|error| {
        let cause = match error.kind() {
            ErrorKind::AddrInUse => "the port is in use; stop the program that has it, or".into(),
            ErrorKind::AddrNotAvailable => "this machine has no such address;".into(),
            ErrorKind::PermissionDenied => "ports below 1024 need privileges;".into(),
            _ => format!("{error};"),
        };
        anyhow!("cannot listen on {address}: {cause} choose another with {flag}")
    })?;
    let Some(TlsFiles { certificate, key }) = tls else { return Ok(listener) };
    Ok(listener.with_tls(Certificate::load(certificate, key).context("cannot serve HTTPS")?))
}

/// Makes the directory if need be. `flag` is the one that names it.
pub fn writable_directory(path: &Path, flag: &str) -> Result<()> {
    let check = || {
        if fs::metadata(path).is_ok_and(|found| !found.is_dir()) {
            return Err(ErrorKind::NotADirectory.into());
        }
        DirBuilder::new().recursive(true).mode(0o700).create(path)?;
        Ok(rustix::fs::access(path, Access::WRITE_OK)?)
    };
    check().map_err(|error: io::Error| {
        anyhow!(
            "cannot write to {}: {error}; make it a writable directory, or choose another with {flag}",
            path.display()
        )
    })
}

/// Keeps other gateways out of the data directory for as long as the file is open.
pub fn lock_data(data: &Path) -> Result<File> {
    writable_directory(data, "--data")?;
    let path = data.join("lock");
    let file = File::create(&path).with_context(|| format!("cannot write to {}", path.display()))?;
    match file.try_lock() {
        Err(TryLockError::WouldBlock) => {
            bail!(
                "another server is using {}; stop it, or choose another directory with --data",
                data.display()
            )
        }
        locked => locked.map(|()| file).with_context(|| format!("cannot lock {}", path.display())),
    }
}

pub fn secret_source(data: &Path) -> SecretSource {
    SecretSource::new(std::env::vars_os().collect(), data)
}

/// The URL at which this machine reaches a listener of its own.
pub fn local_url(mut address: SocketAddr, tls: Option<&TlsFiles>) -> String {
    if address.ip().is_unspecified() {
        address.set_ip([127, 0, 0, 1].into());
    }
    format!("{}://{address}", if tls.is_some() { "https" } else { "http" })
}
