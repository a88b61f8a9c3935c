//! The connections to another server.

use std::time::Duration;

use anabranch_engine::BoxError;
use bytes::Bytes;
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full};
use hyper_util::rt::{TokioExecutor, TokioTimer};

const CONNECT_PATIENCE: Duration = Duration::from_secs(10);
/// Under the time after which servers close an idle connection.
const IDLE: Duration = Duration::from_secs(15);
const READ_BUFFER: usize = 256 << 10;

pub type Outgoing = UnsyncBoxBody<Bytes, BoxError>;

/// It follows no redirect, and uses no proxy.
pub type Pool = hyper_util::client::legacy::Client<anabranch_tls::Connector, Outgoing>;

/// `ca` is PEM text that takes the place of the system's roots.
pub async fn pool(ca: Option<String>) -> std::io::Result<Pool> {
    let tls = tokio::task::spawn_blocking(move || anabranch_tls::client_tls_for(ca.as_deref())).await??;
    let connector = anabranch_tls::connector(tls, |tcp| tcp.set_connect_timeout(Some(CONNECT_PATIENCE)));
    Ok(hyper_util::client::legacy::Client::builder(TokioExecutor::new())
        .pool_timer(TokioTimer::new())
        .pool_idle_timeout(IDLE)
        .http1_max_buf_size(READ_BUFFER)
        .http1_max_headers(1024)
        .build(connector))
}

pub fn body_of(bytes: Bytes) -> Outgoing {
    Full::new(bytes).map_err(|never| match never {}).boxed_unsync()
}
