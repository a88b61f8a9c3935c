//! The way of every request through the front, and what is recorded of it.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use anabranch_catalog::Timestamp;
use anabranch_engine::Engine;
use anabranch_nodes::Peer;
use http::header::CONNECTION;
use http::{Method, Response};
use http_body::Body as _;
use ipnet::IpNet;
use s3s::Body;

use crate::authenticate::{Caller, Credentials};
use crate::authorise::request::Request;
use crate::authorise::services::Services;
use crate::denials::{Denials, Denied};
use crate::policy::action::Action;
use crate::policy::inquiry::Budget;
use crate::route::operation::Operation;
use crate::route::vetting;
use crate::wire::body::payload::Payload;
use crate::wire::conditions;
use crate::wire::content::Content;
use crate::wire::denial::Denial;
use crate::wire::early::Early;
use crate::wire::error::{Result, refusal};
use crate::wire::head::Head;
use crate::wire::origin::Origin;
use crate::wire::reply::Reply;
use crate::{perform, route, sts, website};

pub struct Shared {
    pub services: Services,
    pub engine: Engine,
    pub domains: Vec<String>,
    pub website_domains: Vec<String>,
    pub proxies: Vec<IpNet>,
    pub denials: Denials,
    pub next_id: AtomicU64,
}

/// What a request speaks, and so what an error is told in.
#[derive(Clone, Copy, PartialEq)]
pub enum Dialect {
    S3,
    Sts,
    Website,
}

/// What is known of a request so far.
struct Trace {
    dialect: Dialect,
    id: String,
    early: Early,
    operation: &'static str,
    caller: Caller,
    origin: Origin,
    form: OnceLock<(Caller, String)>,
    partial_denial: OnceLock<Denial>,
}

impl Shared {
    pub fn new_id(&self) -> String {
        format!("{:016X}", self.next_id.fetch_add(1, Ordering::Relaxed))
    }

    pub async fn serve(
        &self,
        request: http::Request<Body>,
        peer: Peer,
        caller: Caller,
        dialect: Dialect,
        early: Early,
    ) -> Response<Content> {
        let started = Instant::now();
        let id = self.new_id();
        let (parts, body) = request.into_parts();
        let is_head = parts.method == Method::HEAD;
        let origin = Origin::of(peer, &parts.headers, &self.proxies);
        let mut payload = Payload::new(body, &parts.headers, origin.address);
        let mut trace = Trace {
            dialect,
            id,
            early,
            operation: "Unknown",
            caller,
            origin,
            form: OnceLock::new(),
            partial_denial: OnceLock::new(),
        };
        let head = match dialect {
            Dialect::Website => Head::parse_for_website(parts, &self.website_domains),
            _ => Head::parse(parts, &self.domains),
        };
        let (head, outcome) = match head {
            Ok(mut head) => {
                let outcome = self.answer(&mut head, &mut payload, &mut trace).await;
                (Some(head), outcome)
            }
            Err(error) => (None, Err(error)),
        };
        let code = outcome.as_ref().err().map(|error| error.code().to_owned());
        let denial = trace.partial_denial.take().or_else(|| outcome.as_ref().err()?.denial());
        let reply = outcome.unwrap_or_else(|error| match trace.dialect {
            Dialect::S3 => error.into_reply(&trace.id),
            Dialect::Sts => sts::answer::failure(&error, &trace.id),
            Dialect::Website => website::failure(&error, &trace.id),
        });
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
        let actor = matches!(caller, Caller::Operator(_)).then(anabranch_engine::actor).flatten();
        let changes_bucket = key.is_none()
            && head.as_ref().is_some_and(|it| matches!(it.method, Method::PUT | Method::DELETE));
        if let Some(bucket) = bucket.filter(|_| actor.is_some() && changes_bucket && status < 300) {
            self.engine.decided("operator", format!("{} on {bucket}, in the console", trace.operation), ());
        }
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
            who = caller.credentials().and_then(Credentials::who).or(actor.as_deref()),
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
        if trace.dialect == Dialect::Website {
            trace.operation = "Website";
            self.refuse_if_halted()?;
            let budget = Budget::default();
            return Box::pin(website::serve(&self.request(
                head,
                trace,
                (Operation::GetObject, Action::GetObject),
                now,
                &budget,
            )))
            .await;
        }
        // A login at the console must not be traded for credentials.
        if matches!(trace.caller, Caller::Anonymous) && sts::call::is_meant(head) {
            trace.dialect = Dialect::Sts;
            return Box::pin(self.answer_sts(head, payload, trace, now)).await;
        }
        let chain = match trace.caller {
            Caller::Operator(_) | Caller::Known(..) => Ok(None),
            Caller::Anonymous => {
                self.services.authenticator.authenticate(head, payload, now).await.map(|(caller, chain)| {
                    trace.caller = caller;
                    chain
                })
            }
        };
        let route = route::route(head).inspect(|route| trace.operation = route.name);
        let (chain, route) = (chain?, route?);
        self.refuse_if_halted()?;
        let action =
            route.action.ok_or_else(|| refusal!(NotImplemented, "{} is not implemented.", route.name))?;
        vetting::vet(head, route).map_err(|error| error.of_operation(route.name))?;
        let (caller, budget) = (&trace.caller, &Budget::default());
        let signer = caller.key().map(|key| &key.id).or(caller.account().map(|account| &account.id));
        payload
            .prepare(head, signer.map(String::as_str), chain)
            .map_err(|error| error.of_operation(route.name))?;
        let request = self.request(head, trace, (route.operation, action), now, budget);
        let outcome = perform::perform(&request, payload).await;
        outcome.map_err(|error| conditions::explain(error, head).of_operation(route.name))
    }

    async fn answer_sts(
        &self,
        head: &Head,
        payload: &mut Payload,
        trace: &mut Trace,
        now: Timestamp,
    ) -> Result<Reply> {
        self.refuse_if_halted()?;
        let call = sts::call::Call::parse(head, payload.peek(sts::call::BODY_BYTES).await?)?;
        trace.operation = call.kind.name();
        let result = sts::perform(&self.services, head, &call, &mut trace.caller, now).await?;
        Ok(sts::answer::success(trace.operation, result, &trace.id))
    }

    fn refuse_if_halted(&self) -> Result<()> {
        self.engine
            .catalog()
            .halted()
            .map_or(Ok(()), |reason| Err(anabranch_catalog::Error::Halted(reason.into()).into()))
    }

    fn request<'a>(
        &'a self,
        head: &'a Head,
        trace: &'a Trace,
        (operation, action): (Operation, Action),
        now: Timestamp,
        budget: &'a Budget,
    ) -> Request<'a> {
        let Trace { id, early, origin, form, partial_denial, caller, dialect, .. } = trace;
        let (front, origin, is_website) = (&self.services, *origin, *dialect == Dialect::Website);
        Request {
            front,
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
            is_website,
        }
    }
}
