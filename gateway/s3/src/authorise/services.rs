//! What the front offers to every request.

use std::sync::Arc;

use anabranch_catalog::Timestamp;
use anabranch_identity::Providers;
use http::Method;
use http::header::ORIGIN;

use super::authoriser::Authoriser;
use crate::authenticate::Authenticator;
use crate::wire::head::Head;
use crate::wire::reply::Reply;

const REQUEST_ID: &str = "x-amz-request-id";

pub struct Services {
    pub authenticator: Authenticator,
    pub authoriser: Authoriser,
    pub providers: Arc<Providers>,
    pub region: String,
    pub console_port: u16,
}

impl Services {
    /// Adds the headers that every answer has.
    pub async fn complete(&self, mut reply: Reply, head: Option<&Head>, id: &str) -> Reply {
        if let Some(head) =
            head.filter(|head| head.headers.contains_key(ORIGIN) && head.method != Method::OPTIONS)
        {
            reply.0.headers_mut().extend(self.authoriser.cors_headers(head).await.unwrap_or_default());
        }
        reply.header(REQUEST_ID, id)
    }

    /// The time by which locks end. See [`anabranch_catalog::Catalog::settled_now`].
    pub fn settled_now(&self) -> Timestamp {
        self.authoriser.settled_now()
    }
}
