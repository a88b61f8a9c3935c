//! Makes S3 requests for a login. Each goes through the front, and so through its authoriser.

use std::sync::Arc;

use anabranch_catalog::{Account, Error};
use anabranch_engine::acting;
use anabranch_nodes::Peer;
use anabranch_s3::QUERY_ESCAPES;
use axum::body::Body;
use axum::extract::FromRequestParts;
use axum::response::Response;
use bytes::{Buf, Bytes};
use bytes_utils::SegmentedBuf;
use http::header::{HOST, IF_NONE_MATCH};
use http::request::{Builder, Parts};
use http::{HeaderMap, HeaderValue, Method, Request, StatusCode};
use http_body::Frame;
use http_body_util::BodyExt;
use percent_encoding::{PercentEncode, percent_decode_str, utf8_percent_encode};
use serde::Deserialize;
use serde::de::DeserializeOwned;

use crate::error::{Code, Failure};
use crate::logins::Login;
use crate::state::Admin;
use crate::visitor::{Visitor, not_logged_in};

/// What a policy's conditions read about the sender. The front decides whether to believe a proxy.
const SENDER_HEADERS: &[&str] = &["x-forwarded-for", "x-forwarded-proto", "user-agent", "referer"];
/// Above a page of a thousand keys, each escaped at its greatest length.
const DOCUMENT_BYTES: usize = 8 << 20;

pub(super) struct Client {
    admin: Arc<Admin>,
    pub login: Login,
    peer: Peer,
    sender: HeaderMap,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Refusal {
    message: String,
}

impl FromRequestParts<Arc<Admin>> for Client {
    type Rejection = Failure;

    /// A download link cannot send the console's header, so a GET may have the login's `ticket` in its query.
    async fn from_request_parts(head: &mut Parts, admin: &Arc<Admin>) -> Result<Self, Failure> {
        let mut query = url::form_urlencoded::parse(head.uri.query().unwrap_or_default().as_bytes());
        let ticket = query.find(|(name, _)| name == "ticket" && head.method == Method::GET);
        let login = ticket.and_then(|(_, ticket)| admin.sessions.login_of_download(&head.headers, &ticket));
        let login = login.or_else(|| admin.sessions.login(&head.headers)).ok_or_else(not_logged_in)?;
        let peer = *head.extensions.get().ok_or_else(|| Code::Internal.because("the peer is unknown"))?;
        let sender = keep(&head.headers, |name| SENDER_HEADERS.contains(&name));
        Ok(Self { admin: admin.clone(), login, peer, sender })
    }
}

impl Client {
    /// A key acts as itself. The administrator acts as `account`, or else as the owner of the bucket.
    pub async fn send(&self, mut request: Request<Body>, account: Option<&str>) -> Result<Response, Failure> {
        request.headers_mut().extend(self.sender.clone());
        request.headers_mut().insert(HOST, HeaderValue::from_static("127.0.0.1"));
        let (front, request) = (&self.admin.front, request.map(s3s::Body::http_body_unsync));
        let response = match self.visitor().await? {
            Visitor::User(_) if account.is_some() => {
                return Err(Code::Forbidden.because("a key acts only for its own account"));
            }
            Visitor::User(credentials) => front.handle_with(credentials, request, self.peer).await,
            Visitor::Administrator => {
                let path = percent_decode_str(request.uri().path()).decode_utf8_lossy().into_owned();
                let account = self.account(account, path.split('/').nth(1).unwrap_or_default()).await?;
                acting(self.login.who(), front.handle_as(account, request, self.peer)).await
            }
        };
        let joined = |frame: Frame<SegmentedBuf<Bytes>>| {
            frame.map_data(|mut data| data.copy_to_bytes(data.remaining()))
        };
        Ok(response.map(|content| Body::new(content.map_frame(joined))))
    }

    pub async fn visitor(&self) -> Result<Visitor, Failure> {
        Visitor::of(&self.admin, &self.login).await
    }

    /// `target` is an escaped path and query. Any answer but a success is a failure.
    pub async fn ask(&self, method: Method, target: &str) -> Result<Response, Failure> {
        self.succeed(Request::builder().method(method).uri(target)).await
    }

    /// Fails unless the login may download the object. HEAD would not tell, since `s3:HeadObject` allows that alone.
    pub async fn check_download(&self, target: &str) -> Result<(), Failure> {
        self.succeed(Request::get(target).header(IF_NONE_MATCH, "*")).await.map(drop)
    }

    async fn succeed(&self, request: Builder) -> Result<Response, Failure> {
        let request = request.body(Body::empty());
        let response = self.send(request.map_err(|error| Code::Invalid.because(error))?, None).await?;
        let status = response.status();
        let code = match status {
            _ if status.is_success() || status == StatusCode::NOT_MODIFIED => return Ok(response),
            StatusCode::FORBIDDEN => Code::Forbidden,
            StatusCode::NOT_FOUND => Code::NotFound,
            _ if status.is_server_error() => Code::Unavailable,
            _ => Code::Refused,
        };
        let refusal = document::<Refusal>(response).await;
        Err(code.because(refusal.map_or_else(|_| status.to_string(), |refusal| refusal.message)))
    }

    async fn account(&self, named: Option<&str>, bucket: &str) -> Result<Account, Failure> {
        let catalog = self.admin.engine.catalog();
        let bucket = if s3s::path::check_bucket_name(bucket) { catalog.bucket(bucket).await? } else { None };
        let account = catalog.accounts().await?.into_iter().find(|account| match named {
            Some(name) => account.name == name,
            None => bucket.as_ref().is_some_and(|bucket| bucket.owner == account.id),
        });
        Ok(account.ok_or(Error::NoSuchBucket)?)
    }
}

pub(super) async fn document<T: DeserializeOwned>(response: Response) -> Result<T, Failure> {
    let text = axum::body::to_bytes(response.into_body(), DOCUMENT_BYTES).await;
    let text = text.map_err(|error| Code::Internal.because(error))?;
    quick_xml::de::from_reader(&*text).map_err(|error| Code::Internal.because(error))
}

pub(super) fn escape(text: &str) -> PercentEncode<'_> {
    utf8_percent_encode(text, QUERY_ESCAPES)
}

pub(super) fn keep(headers: &HeaderMap, is_wanted: impl Fn(&str) -> bool) -> HeaderMap {
    let wanted = headers.iter().filter(|(name, _)| is_wanted(name.as_str()));
    wanted.map(|(name, value)| (name.clone(), value.clone())).collect()
}
