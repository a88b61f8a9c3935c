//! The admin port: health, metrics, the API under `/api/v1`, and the console.

pub mod accounts;
pub mod buckets;
pub mod cluster;
mod console;
pub mod error;
mod health;
pub mod jobs;
pub mod nodes;
pub mod objects;
mod samples;
mod session;

use std::sync::Arc;
use std::time::Duration;

use anabranch_config::{Secrets, Settings};
use anabranch_engine::Engine;
use anabranch_nodes::Peer;
use axum::body::Body;
use axum::response::Response;
use axum::{Extension, Json, Router, middleware};
use futures::{TryStreamExt, stream};
use http::Request;
use hyper::body::Incoming;
use tokio::time::{Instant, timeout_at};
use tower::ServiceExt;
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityScheme};
use utoipa::openapi::{Content, OpenApi, Ref, ResponseBuilder};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use self::error::Failure;
use self::session::Sessions;
use crate::s3::Front;

/// How long the body of a request may take to arrive.
const BODY_TIME: Duration = Duration::from_secs(10);

/// Answers requests to the admin port. Cheap to clone.
#[derive(Clone)]
pub struct AdminPort(Router);

/// What the handlers share.
struct Admin {
    engine: Engine,
    front: Front,
    settings: Settings,
    sessions: Sessions,
}

type State = axum::extract::State<Arc<Admin>>;
type Routes = OpenApiRouter<Arc<Admin>>;

#[derive(utoipa::OpenApi)]
#[openapi(
    info(title = "Anabranch admin API", description = "Sizes are bytes, rates are bytes a second, and fields that end in `_ms` are milliseconds since the epoch."),
    components(schemas(Failure)),
    security(("token" = []))
)]
struct Document;

impl AdminPort {
    pub fn new(engine: Engine, front: Front, settings: &Settings, secrets: &Secrets) -> Self {
        let sessions = Sessions::new(secrets.admin_token.clone(), settings.admin_listen.port());
        let admin = Arc::new(Admin { engine, front, settings: settings.clone(), sessions });
        let api = [
            cluster::routes,
            nodes::routes,
            objects::routes,
            buckets::routes,
            accounts::routes,
            jobs::routes,
        ]
        .iter()
        .fold(Routes::new(), |api, routes| api.merge(routes()))
        .route_layer(middleware::from_fn_with_state(admin.clone(), session::guard));
        let (router, document) = Routes::with_openapi(<Document as utoipa::OpenApi>::openapi())
            .nest("/api/v1", api.merge(session::routes()).routes(routes!(openapi)))
            .merge(health::routes())
            .split_for_parts();
        let router = router.merge(console::routes()).layer(Extension(Arc::new(complete(document))));
        Self(router.layer(middleware::map_response(error::reshape)).with_state(admin))
    }

    pub async fn handle(self, mut request: Request<Incoming>, peer: Peer) -> Response {
        request.extensions_mut().insert(peer);
        // The S3 front watches the uploads that are relayed to it.
        let is_relayed = request.uri().path() == console::RELAY;
        let request = request.map(|body| if is_relayed { Body::new(body) } else { with_deadline(body) });
        let Ok(response) = self.0.oneshot(request).await;
        response
    }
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
