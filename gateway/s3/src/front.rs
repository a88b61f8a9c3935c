//! The way of every request through the front, and what is recorded of it.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use anabranch_catalog::{Account, KeyHolder};
use anabranch_config::Settings;
use anabranch_engine::Engine;
use anabranch_nodes::Peer;
use http::header::CONNECTION;
use http::{HeaderMap, Method, Response};
use http_body::Body as _;
use ipnet::IpNet;
use s3s::Body;

use crate::authenticate::{Authenticator, Caller};
use crate::authorise::authoriser::Authoriser;
use crate::authorise::request::Request;
use crate::authorise::services::Services;
use crate::denials::{Denials, Denied};
use crate::policy::inquiry::Budget;
use crate::route::vetting;
use crate::wire::body::payload::Payload;
use crate::wire::content::Content;
use crate::wire::denial::{Cause, Denial};
use crate::wire::early::Early;
use crate::wire::error::{Result, refusal};
use crate::wire::head::Head;
use crate::wire::origin::Origin;
use crate::wire::reply::Reply;
use crate::wire::{conditions, early};
use crate::{perform, route};

const COPY_SOURCE: &str = "x-amz-copy-source";

/// Answers S3 requests. Cheap to clone.
#[derive(Clone)]
pub struct Front(Arc<Shared>);

struct Shared {
    services: Services,
    engine: Engine,
    domains: Vec<String>,
    proxies: Vec<IpNet>,
    denials: Denials,
    next_id: AtomicU64,
}

impl Front {
    pub fn new(engine: Engine, settings: &Settings) -> Self {
        Self(Arc::new(Shared {
            services: Services {
                authenticator: Authenticator::new(engine.clone(), settings.signature_v2),
                authoriser: Authoriser::new(engine.clone()),
                region: settings.region.clone(),
                console_port: settings.admin_listen.port(),
            },
            engine,
            domains: settings.domains.clone(),
            proxies: settings.trusted_proxies.clone(),
            denials: Denials::default(),
            // A random start keeps apart the ids of different gateways and of different runs.
            next_id: AtomicU64::new(rand::random()),
        }))
    }

    pub async fn handle(
        &self,
        request: http::Request<hyper::body::Incoming>,
        peer: Peer,
    ) -> Response<Content> {
        let request = request.map(Body::from);
        let names_source = |query: &str| query.to_ascii_lowercase().contains(COPY_SOURCE);
        let may_copy = request.method() == Method::PUT
            && (request.headers().contains_key(COPY_SOURCE)
                || request.uri().query().is_some_and(names_source));
        if !may_copy {
            return self.0.serve(request, peer, Caller::Anonymous, Early::default()).await;
        }
        let shared = self.0.clone();
        early::respond(|early| {
            Box::pin(async move { shared.serve(request, peer, Caller::Anonymous, early).await })
        })
        .await
    }

    /// The latest requests that this gateway has denied, newest first.
    pub fn denials(&self) -> Vec<Denied> {
        self.0.denials.latest()
    }

    /// How many requests it has denied since it started.
    pub fn denial_counts(&self) -> Vec<(Cause, u64)> {
        self.0.denials.counts()
    }

    /// Serves an unsigned request as if `account` had signed it. The caller vouches for that.
    pub async fn handle_as(
        &self,
        account: Account,
        request: http::Request<Body>,
        peer: Peer,
    ) -> Response<Content> {
        self.0.serve(request, peer, Caller::Operator(account), Early::default()).await
    }

    /// Serves an unsigned request within all the limits of a key. The caller has seen the key's secret.
    pub async fn handle_with_key(
        &self,
        holder: Arc<KeyHolder>,
        request: http::Request<Body>,
        peer: Peer,
    ) -> Response<Content> {
        self.0.engine.note_key_use(&holder.key, self.0.engine.now());
        self.0.serve(request, peer, Caller::LoggedIn(holder), Early::default()).await
    }

    /// The key, if a signature of it would count now. The error says why that cannot be told.
    pub async fn valid_key(&self, access_key: &str) -> Result<Option<Arc<KeyHolder>>, String> {
        match self.0.services.authenticator.holder(access_key, self.0.engine.now()).await {
            Ok(holder) => Ok(Some(holder)),
            Err(error) if error.code() == "InvalidAccessKeyId" => Ok(None),
            Err(error) => Err(error.message().to_owned()),
        }
    }

    /// Logs and counts a login at the console whose key or secret was not accepted.
    pub async fn note_failed_login(&self, access_key: &str, peer: Peer, headers: &HeaderMap) {
        const OPERATION: &str = "ConsoleLogin";
        let Shared { services, engine, proxies, denials, .. } = &*self.0;
        let time = engine.now();
        let denial = match services.authenticator.holder(access_key, time).await {
            Ok(_) => Some(Denial::of_key(Cause::Signature, access_key, "The secret is wrong.")),
            Err(error) => error.denial(),
        };
        let Some(Denial { cause, reason, access_key }) = denial else { return };
        let (request_id, client) = (self.0.new_id(), Origin::of(peer, headers, proxies).address);
        tracing::info!(
            target: "anabranch::access",
            request_id = %request_id,
            operation = %OPERATION,
            status = 401,
            reason = reason.as_str(),
            access_key = access_key.as_deref(),
            client = %client,
        );
        denials.record(Denied {
            time,
            count: 1,
            request_id,
            operation: OPERATION,
            bucket: None,
            key: None,
            account: None,
            access_key,
            client,
            cause,
            reason,
        });
    }
}

/// What is known of a request so far.
struct Trace {
    id: String,
    early: Early,
    operation: &'static str,
    caller: Caller,
    origin: Origin,
    form: OnceLock<(Caller, String)>,
    partial_denial: OnceLock<Denial>,
}

impl Shared {
    fn new_id(&self) -> String {
        format!("{:016X}", self.next_id.fetch_add(1, Ordering::Relaxed))
    }

    async fn serve(
        &self,
        request: http::Request<Body>,
        peer: Peer,
        caller: Caller,
        early: Early,
    ) -> Response<Content> {
        let started = Instant::now();
        let id = self.new_id();
        let (parts, body) = request.into_parts();
        let is_head = parts.method == Method::HEAD;
        let origin = Origin::of(peer, &parts.headers, &self.proxies);
        let mut payload = Payload::new(body, &parts.headers, origin.address);
        let mut trace = Trace {
            id,
            early,
            operation: "Unknown",
            caller,
            origin,
            form: OnceLock::new(),
            partial_denial: OnceLock::new(),
        };
        let (head, outcome) = match Head::parse(parts, &self.domains) {
            Ok(mut head) => {
                let outcome = self.answer(&mut head, &mut payload, &mut trace).await;
                (Some(head), outcome)
            }
            Err(error) => (None, Err(error)),
        };
        let code = outcome.as_ref().err().map(|error| error.code().to_owned());
        let denial = trace.partial_denial.take().or_else(|| outcome.as_ref().err()?.denial());
        let reply = outcome.unwrap_or_else(|error| error.into_reply(&trace.id));
        let reply = self.services.complete(reply, head.as_ref(), &trace.id).await;
        let received = payload.received();
        let reply = reply.optional(CONNECTION, (!payload.release()).then_some("close"));
        let (status, took) = (reply.0.status().as_u16(), started.elapsed());
        let sent = if is_head { 0 } else { reply.0.body().size_hint().lower() };
        self.engine.metrics().request(trace.operation, status, took, received, sent);
        let (caller, key) = match trace.form.get() {
            Some((signer, key)) => (signer, Some(key)),
            None => (&trace.caller, head.as_ref().map(|head| &head.key)),
        };
        let bucket = head.as_ref().map(|head| head.bucket.as_str()).filter(|bucket| !bucket.is_empty());
        let key = key.map(String::as_str).filter(|key| !key.is_empty());
        let account = caller.account().map(|account| account.name.as_str());
        let access_key = caller.key().map(|key| key.id.as_str());
        let access_key = access_key.or_else(|| denial.as_ref()?.access_key.as_deref());
        // Neither the query nor any header is logged: they hold signatures and encryption keys.
        tracing::info!(
            target: "anabranch::access",
            request_id = %trace.id,
            operation = %trace.operation,
            bucket,
            key,
            status,
            error = code,
            reason = denial.as_ref().map(|denial| denial.reason.as_str()),
            account,
            access_key,
            client = %trace.origin.address,
            received,
            sent,
            micros = took.as_micros() as u64,
        );
        if let Some(denial) = &denial {
            self.denials.record(Denied {
                time: self.engine.now(),
                count: 1,
                request_id: trace.id.clone(),
                operation: trace.operation,
                bucket: bucket.map(Into::into),
                key: key.map(Into::into),
                account: account.map(Into::into),
                access_key: access_key.map(Into::into),
                client: trace.origin.address,
                cause: denial.cause,
                reason: denial.reason.clone(),
            });
        }
        reply.0
    }

    async fn answer(&self, head: &mut Head, payload: &mut Payload, trace: &mut Trace) -> Result<Reply> {
        if head.method == Method::OPTIONS {
            trace.operation = "Preflight";
            return self.services.authoriser.preflight(head).await;
        }
        let now = self.engine.now();
        let chain = match trace.caller {
            Caller::Operator(_) | Caller::LoggedIn(_) => Ok(None),
            _ => self.services.authenticator.authenticate(head, payload, now).await.map(|(caller, chain)| {
                trace.caller = caller;
                chain
            }),
        };
        let route = route::route(head).inspect(|route| trace.operation = route.name);
        let (chain, route) = (chain?, route?);
        if let Some(reason) = self.engine.catalog().halted() {
            return Err(anabranch_catalog::Error::Halted(reason.into()).into());
        }
        let action =
            route.action.ok_or_else(|| refusal!(NotImplemented, "{} is not implemented.", route.name))?;
        vetting::vet(head, route).map_err(|error| error.of_operation(route.name))?;
        let (caller, budget) = (&trace.caller, &Budget::default());
        let signer = caller.key().map(|key| &key.id).or(caller.account().map(|account| &account.id));
        payload
            .prepare(head, signer.map(String::as_str), chain)
            .map_err(|error| error.of_operation(route.name))?;
        let Trace { id, early, origin, form, partial_denial, .. } = &*trace;
        let (operation, origin) = (route.operation, *origin);
        let request = Request {
            front: &self.services,
            id,
            head,
            operation,
            action,
            caller,
            origin,
            now,
            form,
            partial_denial,
            budget,
            early,
        };
        let outcome = perform::perform(&request, payload).await;
        outcome.map_err(|error| conditions::explain(error, head).of_operation(route.name))
    }
}
