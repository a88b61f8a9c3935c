//! The ways into the front: its ports, and the calls of the admin port.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use anabranch_catalog::{Account, KeyHolder};
use anabranch_config::Settings;
use anabranch_engine::Engine;
use anabranch_identity::Providers;
use anabranch_nodes::Peer;
use http::{HeaderMap, Method, Response};
use s3s::Body;

use crate::authenticate::session::Sessions;
use crate::authenticate::{Authenticator, Caller, Credentials};
use crate::authorise::authoriser::Authoriser;
use crate::authorise::services::Services;
use crate::denials::{Denials, Denied};
use crate::passage::{Dialect, Shared};
use crate::wire::content::Content;
use crate::wire::denial::{Cause, Denial};
use crate::wire::early;
use crate::wire::early::Early;
use crate::wire::error::Result;
use crate::wire::origin::Origin;

const COPY_SOURCE: &str = "x-amz-copy-source";

/// Answers S3 requests. Cheap to clone.
#[derive(Clone)]
pub struct Front(Arc<Shared>);

impl Front {
    pub fn new(engine: Engine, settings: &Settings) -> Self {
        Self(Arc::new(Shared {
            services: Services {
                authenticator: Authenticator::new(engine.clone(), settings),
                providers: Arc::new(Providers::new(&settings.providers)),
                authoriser: Authoriser::new(engine.clone()),
                region: settings.region.clone(),
                console_port: settings.admin_listen.port(),
            },
            engine,
            domains: settings.domains.clone(),
            website_domains: settings.website_domains.clone(),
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
            return self.0.serve(request, peer, Caller::Anonymous, Dialect::S3, Early::default()).await;
        }
        let shared = self.0.clone();
        early::respond(|early| {
            Box::pin(async move { shared.serve(request, peer, Caller::Anonymous, Dialect::S3, early).await })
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
        self.0.serve(request, peer, Caller::Operator(account), Dialect::S3, Early::default()).await
    }

    /// Serves an unsigned request within all the limits of a key or a session. The caller has seen a proof of it.
    pub async fn handle_with(
        &self,
        credentials: Credentials,
        request: http::Request<Body>,
        peer: Peer,
    ) -> Response<Content> {
        credentials.key().inspect(|key| self.0.engine.note_key_use(key, self.0.engine.now()));
        self.0.serve(request, peer, Caller::Known(credentials, None), Dialect::S3, Early::default()).await
    }

    /// Answers a request to the port of websites.
    pub async fn handle_website(
        &self,
        request: http::Request<hyper::body::Incoming>,
        peer: Peer,
    ) -> Response<Content> {
        self.0
            .serve(request.map(Body::from), peer, Caller::Anonymous, Dialect::Website, Early::default())
            .await
    }

    pub fn providers(&self) -> &Arc<Providers> {
        &self.0.services.providers
    }

    pub fn sessions(&self) -> &Sessions {
        &self.0.services.authenticator.sessions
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
        let denial = match self.0.services.authenticator.holder(access_key, self.0.engine.now()).await {
            Ok(_) => Some(Denial::of_key(Cause::Signature, access_key, "The secret is wrong.")),
            Err(error) => error.denial(),
        };
        self.note_login(denial, peer, headers);
    }

    /// The same for one with the admin token, or through a provider.
    pub fn note_refused_login(&self, cause: Cause, reason: &str, peer: Peer, headers: &HeaderMap) {
        self.note_login(Some(Denial::new(cause, reason)), peer, headers);
    }

    fn note_login(&self, denial: Option<Denial>, peer: Peer, headers: &HeaderMap) {
        const OPERATION: &str = "ConsoleLogin";
        let (Shared { proxies, denials, .. }, time) = (&*self.0, self.0.engine.now());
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
