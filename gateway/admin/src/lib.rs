//! The admin port: health, metrics, the API under `/api/v1`, and the console.

pub mod accounts;
pub mod buckets;
pub mod cluster;
mod console;
pub mod declarations;
mod declared_bucket;
mod declared_key;
pub mod delivery;
pub mod denials;
pub mod error;
mod exposure;
mod health;
pub mod imports;
pub mod jobs;
mod keys;
mod logins;
pub mod nodes;
pub mod objects;
mod samples;
mod session;
mod state;
mod visitor;

use std::sync::Arc;
use std::time::Duration;

use anabranch_config::{Secrets, Settings};
use anabranch_engine::Engine;
use anabranch_nodes::Peer;
use anabranch_s3::Front;
use axum::body::Body;
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json, Router, middleware};
use futures::{TryStreamExt, stream};
use http::header::{AUTHORIZATION, CONTENT_TYPE};
use http::{Request, StatusCode};
use hyper::body::Incoming;
use tokio::time::{Instant, timeout_at};
use tower::ServiceExt;
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityScheme};
use utoipa::openapi::{Content, OpenApi, Ref, ResponseBuilder};
use utoipa_axum::routes;

use self::error::Failure;
use self::logins::Sessions;
use self::state::{Admin, Routes};

/// How long the body of a request may take to arrive.
const BODY_TIME: Duration = Duration::from_secs(10);

/// Answers requests to the admin port. Cheap to clone.
#[derive(Clone)]
pub struct AdminPort {
    router: Router,
    s3_port: u16,
}

#[derive(utoipa::OpenApi)]
#[openapi(
    info(title = "Anabranch admin API", description = "Sizes are bytes, rates are bytes a second, and fields that end in `_ms` are milliseconds since \
         the epoch."),
    components(schemas(Failure)),
    security(("token" = []))
)]
struct Document;

impl AdminPort {
    pub fn new(engine: Engine, front: Front, settings: &Settings, secrets: &Secrets) -> Self {
        let sessions = Sessions::new(secrets.admin_token.clone(), settings.admin_listen.port());
        let console = console::routes(engine.clone());
        let admin = Arc::new(Admin { engine, front, settings: settings.clone(), sessions });
        let api = [
            cluster::routes,
            nodes::routes,
            objects::routes,
            buckets::routes,
            accounts::routes,
            declarations::routes,
            denials::routes,
            jobs::routes,
            imports::routes,
            delivery::routes,
        ]
        .iter()
        .fold(Routes::new(), |api, routes| api.merge(routes()))
        .route_layer(middleware::from_fn_with_state(admin.clone(), session::guard));
        let (router, document) = Routes::with_openapi(<Document as utoipa::OpenApi>::openapi())
            .nest("/api/v1", api.merge(session::routes()).routes(routes!(openapi)))
            .merge(health::routes())
            .split_for_parts();
        let router = router.merge(console).layer(Extension(Arc::new(complete(document))));
        let router = router.layer(middleware::map_response(error::reshape)).with_state(admin);
        Self { router, s3_port: settings.listen.port() }
    }

    pub async fn handle(self, mut request: Request<Incoming>, peer: Peer) -> Response {
        request.extensions_mut().insert(peer);
        if is_for_s3(&request) {
            let message = format!("This is the admin port. Point S3 clients at port {}.", self.s3_port);
            let document = format!("<Error><Code>InvalidRequest</Code><Message>{message}</Message></Error>");
            return (StatusCode::BAD_REQUEST, [(CONTENT_TYPE, "application/xml")], document).into_response();
        }
        // The S3 front watches the uploads that are relayed to it.
        let is_relayed = request.uri().path() == console::RELAY;
        let request = request.map(|body| if is_relayed { Body::new(body) } else { with_deadline(body) });
        let Ok(response) = self.router.oneshot(request).await;
        response
    }
}

/// Whether it is signed as S3 requests are, and asks for nothing that a signing proxy might want of this port.
fn is_for_s3(request: &Request<Incoming>) -> bool {
    let (path, signature) = (request.uri().path(), request.headers().get(AUTHORIZATION));
    signature.is_some_and(|signature| signature.as_bytes().starts_with(b"AWS"))
        && !matches!(path, "/healthz" | "/readyz" | "/metrics")
}

fn with_deadline(body: Incoming) -> Body {
    let deadline = Instant::now() + BODY_TIME;
    Body::from_stream(stream::try_unfold(Body::new(body).into_data_stream(), move |mut pieces| async move {
        let piece =
            timeout_at(deadline, pieces.try_next()).await.map_err(|_| "it did not arrive in time")??;
        Ok::<_, axum::BoxError>(piece.map(|piece| (piece, pieces)))
    }))
}

/// This document.
#[utoipa::path(get, path = "/openapi.json", security(()), responses((status = OK, body = Object)))]
async fn openapi(Extension(document): Extension<Arc<OpenApi>>) -> Json<Arc<OpenApi>> {
    Json(document)
}

/// Adds what all operations have in common: the token, and the shape of a failure.
fn complete(mut document: OpenApi) -> OpenApi {
    let bearer = SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer));
    document.components.get_or_insert_default().add_security_scheme("token", bearer);
    let content = Content::new(Some(Ref::from_schema_name("Failure")));
    let failure =
        ResponseBuilder::new().description("A failure").content("application/json", content).build();
    for path in document.paths.paths.values_mut() {
        let operations = [&mut path.get, &mut path.put, &mut path.post, &mut path.patch, &mut path.delete];
        for operation in operations.into_iter().flatten() {
            operation.responses.responses.insert("default".into(), failure.clone().into());
        }
    }
    document
}
