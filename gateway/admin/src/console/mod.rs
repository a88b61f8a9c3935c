//! The web console: its files, and the routes that only they call. Those are no part of the API.

mod archive;
mod client;
mod history;
mod names;
mod packing;
mod places;
mod relay;
mod share;
mod sign_on;
mod zip;

use std::sync::Arc;

use anabranch_engine::Engine;
use axum::response::Response;
use axum::routing::{any, get, post};
use axum::{Router, middleware};
use http::HeaderValue;
use http::header::*;

use crate::state::Admin;

pub(crate) const RELAY: &str = "/console/s3";

/// Trusted Types with no policy make every way of turning text into markup throw.
const PAGE_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' data:; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; trusted-types 'none'";

macro_rules! files {
    ($($kind:literal: $($name:literal)*;)*) => {
        &[$($((concat!("/console/", $name), $kind, include_str!(concat!("../../console/", $name))),)*)*]
    };
}

const INDEX: &str = include_str!("../../console/index.html");

const FILES: &[(&str, &str, &str)] = files! {
    "image/svg+xml": "icon.svg";
    "text/css; charset=utf-8": "style.css";
    "text/javascript; charset=utf-8": "main.js" "api.js" "s3.js" "dom.js" "format.js" "charts.js" "overview.js"
        "nodes.js" "buckets.js" "browse.js" "object.js" "accounts.js" "activity.js"
        "login.js" "places.js" "listing.js" "uploads.js" "actions.js" "details.js" "blocks.js" "settings.js"
        "rules.js" "xml.js" "keys.js" "denials.js" "imports.js" "progress.js" "delivery.js" "providers.js" "website.js";
};

pub(crate) fn routes(engine: Engine) -> Router<Arc<Admin>> {
    let calls = Router::new()
        .route("/console/session", get(places::describe_login))
        .route("/console/share", post(share::with_own_key))
        .route(RELAY, any(relay::relay))
        .merge(archive::routes())
        .merge(sign_on::routes())
        .merge(history::routes(engine))
        .route_layer(middleware::map_response(forbid_caching));
    let index = ("/", "text/html; charset=utf-8", INDEX);
    FILES.iter().copied().chain([index]).fold(calls, |router, (path, kind, content)| {
        let headers = [
            (CONTENT_TYPE, kind),
            (CONTENT_SECURITY_POLICY, PAGE_POLICY),
            (X_CONTENT_TYPE_OPTIONS, "nosniff"),
            (REFERRER_POLICY, "no-referrer"),
            (CACHE_CONTROL, "no-cache"),
        ];
        router.route(path, get((headers, content)))
    })
}

async fn forbid_caching(mut response: Response) -> Response {
    response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}
