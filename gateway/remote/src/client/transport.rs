//! Signs and sends calls, and repeats those that fail for a moment.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anabranch_config::Secret;
use anabranch_s3::QUERY_ESCAPES;
use anabranch_s3::foreign::{PATH_ESCAPES, parse_xml, root_of};
use bytes::Bytes;
use http::header::{ETAG, LAST_MODIFIED};
use http::{HeaderMap, Method, Request, Response, StatusCode};
use http_body_util::{BodyExt, LengthLimitError, Limited};
use hyper::body::Incoming;
use parking_lot::Mutex;
use percent_encoding::utf8_percent_encode;
use serde::Deserialize;
use tokio::time::{sleep, timeout};
use url::Url;

use super::failure::Failure;
use super::pool::{Outgoing, Pool, body_of, pool};
use super::signing::{Signer, Unsigned};

/// How long a server may be silent.
pub const PATIENCE: Duration = Duration::from_secs(60);
/// Between the tries of one call.
pub const PAUSES: [Duration; 3] = [Duration::ZERO, Duration::from_millis(250), Duration::from_secs(1)];
/// A page of a thousand long keys takes about a tenth of this.
const DOCUMENT_BYTES: usize = 32 << 20;

/// It only reads. Cheap to clone.
#[derive(Clone)]
pub struct Client(Arc<Inner>);

struct Inner {
    http: Pool,
    origin: String,
    signer: Signer,
    /// It follows what the server says that it is.
    region: Mutex<String>,
}

/// A request to the service, a bucket or an object.
#[derive(Clone, Default)]
pub struct Call {
    path: String,
    query: Vec<String>,
    headers: Vec<(String, String)>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
pub(super) struct Refusal {
    code: String,
    message: String,
    region: Option<String>,
}

impl Refusal {
    pub(super) fn with(self, status: StatusCode) -> Failure {
        Failure::Refused { status, code: self.code, message: self.message }
    }
}

/// The one spelling of an endpoint's URL.
pub fn origin_of(url: &str) -> Result<String, String> {
    let parsed = Url::parse(url.trim()).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    let parsed = parsed.ok_or("write it like \"http://minio.example.com:9000\"")?;
    if !parsed.username().is_empty() || parsed.password().is_some() {
        return Err("it must not hold credentials".into());
    }
    if parsed.path() != "/" || parsed.query().is_some() || parsed.fragment().is_some() {
        return Err("give only the server's address, and name buckets apart from it".into());
    }
    Ok(parsed.origin().ascii_serialization())
}

impl Call {
    pub fn service() -> Self {
        Self { path: "/".into(), ..Self::default() }
    }

    pub fn bucket(name: &str) -> Self {
        Self { path: format!("/{}", utf8_percent_encode(name, QUERY_ESCAPES)), ..Self::default() }
    }

    pub fn key(mut self, key: &str) -> Self {
        self.path.push('/');
        self.path.extend(utf8_percent_encode(key, PATH_ESCAPES));
        self
    }

    /// `None` leaves the parameter out.
    pub fn with<'a>(mut self, name: &str, value: impl Into<Option<&'a str>>) -> Self {
        self.query.extend(
            value.into().map(|value| format!("{name}={}", utf8_percent_encode(value, QUERY_ESCAPES))),
        );
        self
    }

    pub fn header(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.headers.push((name.into(), value.into()));
        self
    }
}

impl Client {
    /// `origin` is from [`origin_of`], and `ca` is PEM text that takes the place of the system's roots.
    pub async fn new(
        origin: &str,
        region: &str,
        (access_key, secret_key): (&str, &Secret),
        ca: Option<String>,
    ) -> std::io::Result<Self> {
        let http = pool(ca).await?;
        let signer = Signer { access_key: access_key.into(), secret_key: secret_key.clone() };
        Ok(Self(Arc::new(Inner { http, origin: origin.into(), signer, region: Mutex::new(region.into()) })))
    }

    pub fn region(&self) -> String {
        self.0.region.lock().clone()
    }

    pub async fn get(&self, call: &Call) -> Result<Response<Incoming>, Failure> {
        persist(|| self.send(Method::GET, call)).await
    }

    pub async fn head(&self, call: &Call) -> Result<HeaderMap, Failure> {
        Ok(persist(|| self.send(Method::HEAD, call)).await?.into_parts().0.headers)
    }

    /// The whole body of a GET.
    pub async fn document(&self, call: &Call) -> Result<Bytes, Failure> {
        Ok(self.answer(call).await?.1)
    }

    /// The same, with its headers.
    pub async fn answer(&self, call: &Call) -> Result<(HeaderMap, Bytes), Failure> {
        persist(|| async {
            let (head, body) = self.send(Method::GET, call).await?.into_parts();
            Ok((head.headers, whole(body).await?))
        })
        .await
    }

    /// A setting of a bucket or an object, whose document has a root that ends in `root`. `None` if there is none. A
    /// server that does not know the parameter may answer as if it were not there: with a listing, or with the object.
    pub async fn setting(&self, call: &Call, root: &str) -> Result<Option<Bytes>, Failure> {
        let read = persist(|| async {
            let (head, body) = self.send(Method::GET, call).await?.into_parts();
            let is_object = head.headers.contains_key(ETAG) && head.headers.contains_key(LAST_MODIFIED);
            if is_object { Ok(Bytes::new()) } else { whole(body).await }
        });
        match read.await {
            Ok(document) => Ok(root_of(&document).is_some_and(|own| own.ends_with(root)).then_some(document)),
            Err(failure) if failure.is_absence() => Ok(None),
            Err(failure) => Err(failure),
        }
    }

    async fn send(&self, method: Method, call: &Call) -> Result<Response<Incoming>, Failure> {
        let attempt = async || {
            let request = self.exchange(&method, call, Some(&[]), body_of(Bytes::new()));
            timeout(PATIENCE, request).await.map_err(|_| Failure::silence())?
        };
        let region = self.region();
        match attempt().await {
            Err(_) if self.region() != region => attempt().await,
            outcome => outcome,
        }
    }

    /// One request, with no limit on its time. A refusal that names another region makes that the client's.
    pub(super) async fn exchange(
        &self,
        method: &Method,
        call: &Call,
        signed: Option<&[u8]>,
        body: Outgoing,
    ) -> Result<Response<Incoming>, Failure> {
        let request = self.signed(method, call, &self.region(), signed, body)?;
        let response = self.0.http.request(request).await.map_err(Failure::unreachable)?;
        if response.status().is_success() {
            return Ok(response);
        }
        let (head, body) = response.into_parts();
        let refusal: Refusal = parse_xml("Error", &whole(body).await.unwrap_or_default()).unwrap_or_default();
        let hint = head.headers.get("x-amz-bucket-region").and_then(|hint| hint.to_str().ok());
        if let Some(right) = [refusal.region.as_deref(), hint].into_iter().flatten().find(|it| !it.is_empty())
        {
            *self.0.region.lock() = right.into();
        }
        Err(refusal.with(head.status))
    }

    fn signed(
        &self,
        method: &Method,
        call: &Call,
        region: &str,
        signed: Option<&[u8]>,
        body: Outgoing,
    ) -> Result<Request<Outgoing>, Failure> {
        let separator = if call.query.is_empty() { "" } else { "?" };
        let url = format!("{}{}{separator}{}", self.0.origin, call.path, call.query.join("&"));
        let host = self.0.origin.split_once("://").map_or("", |(_, host)| host);
        let Call { path, query, headers } = call;
        let unsigned = Unsigned { method: method.as_str(), host, path, query, headers, body: signed };
        let added = self.0.signer.sign(&unsigned, region, SystemTime::now());
        let all = headers
            .iter()
            .map(|(name, value)| (name.as_str(), value))
            .chain(added.iter().map(|(name, value)| (*name, value)));
        let request = Request::builder().method(method).uri(&url).header("user-agent", "anabranch");
        // As bytes, a value may be UTF-8.
        let request =
            all.fold(request, |request, (name, value)| request.header(name, value.as_bytes())).body(body);
        request.map_err(|error| Failure::Malformed(format!("no request can be made of it: {error}")))
    }
}

async fn persist<T, F: Future<Output = Result<T, Failure>>>(attempt: impl Fn() -> F) -> Result<T, Failure> {
    for pause in PAUSES {
        match attempt().await {
            Err(failure) if failure.is_passing() => sleep(pause).await,
            outcome => return outcome,
        }
    }
    attempt().await
}

pub(super) async fn whole(body: Incoming) -> Result<Bytes, Failure> {
    match timeout(PATIENCE, Limited::new(body, DOCUMENT_BYTES).collect()).await {
        Ok(Ok(whole)) => Ok(whole.to_bytes()),
        Ok(Err(error)) if error.is::<LengthLimitError>() => Err(Failure::Malformed("it is too long".into())),
        Ok(Err(error)) => Err(Failure::unreachable(&*error)),
        Err(_) => Err(Failure::silence()),
    }
}
