//! The way of every request through the front, and what is recorded of it.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use anabranch_catalog::{Account, Timestamp};
use anabranch_config::Settings;
use anabranch_engine::Engine;
use anabranch_nodes::Peer;
use http::header::{CONNECTION, ORIGIN};
use http::{Method, Response};
use http_body::Body as _;
use ipnet::IpNet;
use s3s::Body;

use super::access::Authoriser;
use super::auth::{Authenticator, Caller};
use super::body::Payload;
use super::content::Content;
use super::error::Result;
use super::head::Head;
use super::origin::Origin;
use super::reply::Reply;
use super::{Request, ops, route, vetting};

/// Answers S3 requests. Cheap to clone.
#[derive(Clone)]
pub struct Front(Arc<Shared>);

pub struct Shared {
    pub authenticator: Authenticator,
    pub authoriser: Authoriser,
    pub region: String,
    engine: Engine,
    domains: Vec<String>,
    proxies: Vec<IpNet>,
    next_id: AtomicU64,
}

impl Front {
    pub fn new(engine: Engine, settings: &Settings) -> Self {
        Self(Arc::new(Shared {
            authenticator: Authenticator::new(engine.clone(), settings.signature_v2),
            authoriser: Authoriser::new(engine.clone()),
            region: settings.region.clone(),
            engine,
            domains: settings.domains.clone(),
            proxies: settings.trusted_proxies.clone(),
            // A random start keeps apart the ids of different gateways and of different runs.
            next_id: AtomicU64::new(rand::random()),
        }))
    }

    pub async fn handle(
        &self,
        request: http::Request<hyper::body::Incoming>,
        peer: Peer,
    ) -> Response<Content> {
        self.0.serve(request.map(Body::from), peer, Caller::Anonymous).await
    }

    /// Serves an unsigned request as if `account` had signed it. The caller vouches for that.
    pub async fn handle_as(
        &self,
        account: Account,
        request: http::Request<Body>,
        peer: Peer,
    ) -> Response<Content> {
        self.0.serve(request, peer, Caller::Operator(account)).await
    }
}

/// What is known of a request so far.
struct Trace {
    operation: &'static str,
    caller: Caller,
    origin: Origin,
    form: OnceLock<(Caller, String)>,
}

impl Shared {
    async fn serve(&self, request: http::Request<Body>, peer: Peer, caller: Caller) -> Response<Content> {
        let started = Instant::now();
        let id = format!("{:016X}", self.next_id.fetch_add(1, Ordering::Relaxed));
        let (parts, body) = request.into_parts();
        let is_head = parts.method == Method::HEAD;
        let mut payload = Payload::new(body, &parts.headers);
        let mut trace = Trace {
            operation: "Unknown",
            caller,
            origin: Origin::of(peer, &parts.headers, &self.proxies),
            form: OnceLock::new(),
        };
        let (head, outcome) = match Head::parse(parts, &self.domains) {
            Ok(mut head) => {
                let outcome = self.answer(&mut head, &mut payload, &mut trace).await;
                (Some(head), outcome)
            }
            Err(error) => (None, Err(error)),
        };
        let code = outcome.as_ref().err().map(|error| error.code().to_owned());
        let mut reply = outcome.unwrap_or_else(|error| error.into_reply(&id));
        if let Some(head) =
            head.as_ref().filter(|head| head.headers.contains_key(ORIGIN) && head.method != Method::OPTIONS)
        {
            reply.0.headers_mut().extend(self.authoriser.cors_headers(head).await.unwrap_or_default());
        }
        let received = payload.received();
        let reply = reply.optional(CONNECTION, (!payload.release()).then_some("close"));
        let (status, took) = (reply.0.status().as_u16(), started.elapsed());
        let sent = if is_head { 0 } else { reply.0.body().size_hint().lower() };
        self.engine.metrics().request(trace.operation, status, took, received, sent);
        let (caller, key) = match trace.form.get() {
            Some((signer, key)) => (signer, Some(key)),
            None => (&trace.caller, head.as_ref().map(|head| &head.key)),
        };
        // Neither the query nor any header is logged: they hold signatures and encryption keys.
        tracing::info!(
            target: "anabranch::access",
            request_id = %id,
            operation = %trace.operation,
            bucket = head.as_ref().map(|head| head.bucket.as_str()).filter(|bucket| !bucket.is_empty()),
            key = key.filter(|key| !key.is_empty()),
            status,
            error = code,
            account = caller.account().map(|account| account.name.as_str()),
            access_key = caller.key().map(|key| key.id.as_str()),
            client = %trace.origin.address,
            received,
            sent,
            micros = took.as_micros() as u64,
        );
        reply.header("x-amz-request-id", id).0
    }

    /// The time by which locks end. See [`anabranch_catalog::Catalog::settled_now`].
    pub fn settled_now(&self) -> Timestamp {
        self.engine.catalog().settled_now()
    }

    async fn answer(&self, head: &mut Head, payload: &mut Payload, trace: &mut Trace) -> Result<Reply> {
        if head.method == Method::OPTIONS {
            trace.operation = "Preflight";
            return self.authoriser.preflight(head).await;
        }
        let now = self.engine.now();
        let chain = match trace.caller {
            Caller::Operator(_) => Ok(None),
            _ => self.authenticator.authenticate(head, payload, now).await.map(|(caller, chain)| {
                trace.caller = caller;
                chain
            }),
        };
        let route = route::route(head).inspect(|route| trace.operation = route.name);
        let (chain, route) = (chain?, route?);
        if let Some(reason) = self.engine.catalog().halted() {
            return Err(anabranch_catalog::Error::Halted(reason.into()).into());
        }
        vetting::vet(head, route)?;
        payload.prepare(head, trace.caller.account().is_some(), chain)?;
        let request = Request {
            front: self,
            head,
            caller: &trace.caller,
            origin: trace.origin,
            now,
            form: &trace.form,
        };
        ops::perform(route.operation, &request, payload).await
    }
}
