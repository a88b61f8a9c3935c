//! Reaches the writable one of the PostgreSQL servers that a URL names.

pub mod encryption;

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::time::Duration;

use tokio_postgres::config::{Host, SslMode, TargetSessionAttrs};
use tokio_postgres::{Client, Config, SimpleQueryMessage};

use self::encryption::Encryption;
use crate::{Error, Result};

const CONNECT_LIMIT: Duration = Duration::from_secs(5);
/// A setting of our own, which arrives only if no pooler is in between.
const DIRECT: &str = "anabranch.direct";
const DEFAULT_PORT: u16 = 5432;

pub(crate) struct Server {
    /// One for each host.
    hosts: Vec<Config>,
    encryption: Encryption,
    /// The index of the host that was writable last.
    writable: AtomicUsize,
    /// Rises whenever a server proves not to be the writable one any more. Older connections are given up then.
    term: AtomicU64,
    refuses_options: AtomicBool,
}

impl Server {
    /// Reads certificate files, so it blocks. No error repeats the URL, which may hold a password.
    pub fn parse(url: &str) -> Result<Self> {
        let (base, query) = url.split_once('?').unwrap_or((url, ""));
        let mut pairs = query.split('&').filter(|pair| !pair.is_empty()).collect();
        let encryption = Encryption::take_from(&mut pairs).map_err(refused)?;
        let config: Config =
            format!("{base}?{}", pairs.join("&")).parse().map_err(|error| refused(cause(&error)))?;
        let count = config.get_hosts().len().max(config.get_hostaddrs().len()).max(1);
        let hosts = (0..count).map(|index| for_host(&config, index)).collect();
        Ok(Self { hosts, encryption, writable: 0.into(), term: 0.into(), refuses_options: false.into() })
    }

    /// The connection runs on the caller's runtime. If it fails, the client's calls do. Also says whether a pooler
    /// is in between.
    pub async fn connect(&self) -> Result<(Client, bool)> {
        let (first, mut failures) = (self.writable.load(Relaxed), Vec::new());
        for index in (first..self.hosts.len()).chain(0..first) {
            // The driver's own limit ends before the greeting, which a frozen server never gives.
            let limit = self.hosts[index].get_connect_timeout().copied().unwrap_or(CONNECT_LIMIT);
            match tokio::time::timeout(limit, self.greet(&self.hosts[index])).await {
                Ok(Ok(connected)) => {
                    if self.writable.swap(index, Relaxed) != index {
                        self.term.fetch_add(1, Relaxed);
                    }
                    return Ok(connected);
                }
                Ok(Err(failure)) => failures.push(failure),
                Err(_) => failures.push("it does not answer".into()),
            }
        }
        Err(Error::Unavailable(format!("PostgreSQL: {}", failures.join("; the next host: "))))
    }

    pub fn term(&self) -> u64 {
        self.term.load(Relaxed)
    }

    /// Says that a connection of this term has been refused a write.
    pub fn end_term(&self, term: u64) {
        let _ = self.term.compare_exchange(term, term + 1, Relaxed, Relaxed);
    }

    /// A pooler cannot give a start-up option to sessions that it shares, so it refuses the option or drops it.
    async fn greet(&self, host: &Config) -> Result<(Client, bool), String> {
        if !self.refuses_options.load(Relaxed) {
            let options = format!("{} -c {DIRECT}=on", host.get_options().unwrap_or_default());
            match self.connect_to(host.clone().options(options.trim_start())).await {
                Ok(client) => {
                    let shown = client
                        .simple_query(&format!("SELECT 1 WHERE current_setting('{DIRECT}', true) = 'on'"))
                        .await;
                    let is_row = |message: &_| matches!(message, SimpleQueryMessage::Row(_));
                    let is_direct =
                        shown.map_err(|error| format!("{error}: {}", cause(&error)))?.iter().any(is_row);
                    return Ok((client, !is_direct));
                }
                Err(failure) if failure.contains("options") || failure.contains(DIRECT) => {}
                Err(failure) => return Err(failure),
            }
        }
        let client = self.connect_to(host).await?;
        self.refuses_options.store(true, Relaxed);
        Ok((client, true))
    }

    async fn connect_to(&self, host: &Config) -> Result<Client, String> {
        let mut failure = None;
        for &mode in self.encryption.attempts {
            match host.clone().ssl_mode(mode).connect(self.encryption.tls.clone()).await {
                Ok((client, connection)) => {
                    tokio::spawn(connection);
                    return Ok(client);
                }
                Err(error) => {
                    let text = format!("{error}: {}", cause(&error));
                    // That a server has no TLS does not explain why it refused the plain attempt.
                    if failure.is_none() || (mode == SslMode::Require && error.as_db_error().is_some()) {
                        failure = Some(self.encryption.explain(text));
                    }
                }
            }
        }
        Err(failure.unwrap_or_default())
    }
}

/// A copy that names one host alone, and takes it only if it is writable.
fn for_host(all: &Config, index: usize) -> Config {
    let (mut one, ports) = (Config::new(), all.get_ports());
    match all.get_hosts().get(index) {
        Some(Host::Tcp(name)) => _ = one.host(name),
        Some(Host::Unix(path)) => _ = one.host_path(path),
        None => {}
    }
    all.get_hostaddrs().get(index).map(|address| one.hostaddr(*address));
    all.get_user().map(|user| one.user(user));
    all.get_password().map(|password| one.password(password));
    all.get_dbname().map(|name| one.dbname(name));
    all.get_options().map(|options| one.options(options));
    all.get_connect_timeout().map(|limit| one.connect_timeout(*limit));
    all.get_tcp_user_timeout().map(|limit| one.tcp_user_timeout(*limit));
    all.get_keepalives_interval().map(|interval| one.keepalives_interval(interval));
    all.get_keepalives_retries().map(|retries| one.keepalives_retries(retries));
    one.port(ports.get(index).or(ports.first()).copied().unwrap_or(DEFAULT_PORT))
        .application_name(all.get_application_name().unwrap_or("anabranch"))
        .keepalives(all.get_keepalives())
        .keepalives_idle(all.get_keepalives_idle())
        .ssl_negotiation(all.get_ssl_negotiation())
        .channel_binding(all.get_channel_binding())
        .target_session_attrs(TargetSessionAttrs::ReadWrite);
    one
}

fn cause(error: &tokio_postgres::Error) -> String {
    std::error::Error::source(error).map_or_else(|| error.to_string(), ToString::to_string)
}

fn refused(reason: impl std::fmt::Display) -> Error {
    Error::Refused(format!("the catalog's URL cannot be used: {reason}"))
}
