//! What every server process sets up: signals, descriptors, ports and its directory.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::Path;

use anabranch_config::{SecretSource, TlsFiles};
use anabranch_nodes::{Certificate, Listener};
use anyhow::{Context, Result, anyhow, bail};
use rustix::fs::Access;
use rustix::process::{Resource, Rlimit, getegid, geteuid, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

/// Is cancelled by the first SIGTERM or Ctrl-C. A second one ends the process at once. SIGHUP, which a closing
/// terminal or a log rotation sends, does nothing.
pub fn stop_signal() -> Result<CancellationToken> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let mut hangup = signal(SignalKind::hangup())?;
    let stop = CancellationToken::new();
    let trigger = stop.clone();
    tokio::spawn(async move {
        loop {
            tokio::select! {
                _ = terminate.recv() => {}
                _ = interrupt.recv() => {}
                Some(()) = hangup.recv() => {
                    tracing::info!("SIGHUP is ignored; restart the process to change its settings");
                    continue;
                }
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

/// Refuses a directory that is not writable, or could not be made. `flag` is the one that names it.
pub fn check_directory(path: &Path, flag: &str) -> Result<()> {
    let check = || {
        let nearest = path.ancestors().find(|path| path.exists()).unwrap_or(Path::new("."));
        if !fs::metadata(nearest)?.is_dir() {
            return Err(ErrorKind::NotADirectory.into());
        }
        Ok(rustix::fs::access(nearest, Access::WRITE_OK)?)
    };
    check().map_err(|error| unwritable(path, flag, error))
}

/// Makes the directory if need be.
pub fn writable_directory(path: &Path, flag: &str) -> Result<()> {
    check_directory(path, flag)?;
    DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(|error| unwritable(path, flag, error))
}

fn unwritable(path: &Path, flag: &str, error: io::Error) -> anyhow::Error {
    let (user, group) = (geteuid().as_raw(), getegid().as_raw());
    let remedy = match fs::metadata(path).map(|metadata| metadata.uid()) {
        Ok(owner) if owner != user && error.kind() == ErrorKind::PermissionDenied => format!(
            "it belongs to user {owner} and this process runs as user {user}; if nothing else uses it, \
             hand it over with `chown -R {user}:{group}` (for a container, on the host)"
        ),
        _ => "make it a writable directory".into(),
    };
    anyhow!("cannot write to {}: {error}; {remedy}, or choose another with {flag}", path.display())
}

/// Keeps other gateways out of the data directory for as long as the file is open.
pub fn lock_data(data: &Path) -> Result<File> {
    writable_directory(data, "--data")?;
    let path = data.join("lock");
    let file = File::options().append(true).create(true).open(&path);
    let file = file.with_context(|| format!("cannot write to {}", path.display()))?;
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
pub fn local_url(address: SocketAddr, tls: Option<&TlsFiles>) -> String {
    format!("{}://{}", if tls.is_some() { "https" } else { "http" }, local_address(address))
}

pub fn local_address(mut address: SocketAddr) -> SocketAddr {
    if address.ip().is_unspecified() {
        address.set_ip([127, 0, 0, 1].into());
    }
    address
}
