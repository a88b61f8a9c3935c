//! Signs and sends calls, and repeats those that fail for a moment.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anabranch_config::Secret;
use anabranch_s3::QUERY_ESCAPES;
use anabranch_s3::foreign::{PATH_ESCAPES, parse_xml, root_of};
use aws_credential_types::Credentials;
use aws_sigv4::http_request::{
    PayloadChecksumKind, PercentEncodingMode, SignableBody, SignableRequest, SigningSettings,
    UriPathNormalizationMode, sign,
};
use aws_sigv4::sign::v4::SigningParams;
use bytes::Bytes;
use http::header::{ETAG, LAST_MODIFIED};
use http::{HeaderMap, Method, Request, Response};
use http_body_util::{BodyExt, Empty, LengthLimitError, Limited};
use hyper::body::Incoming;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::{TokioExecutor, TokioTimer};
use parking_lot::Mutex;
use percent_encoding::utf8_percent_encode;
use serde::Deserialize;
use tokio::time::{sleep, timeout};
use url::Url;

use super::failure::Failure;

/// How long a server may be silent.
pub const PATIENCE: Duration = Duration::from_secs(60);
/// Between the tries of one call.
pub const PAUSES: [Duration; 3] = [Duration::ZERO, Duration::from_millis(250), Duration::from_secs(1)];
const CONNECT_PATIENCE: Duration = Duration::from_secs(10);
/// Under the time after which servers close an idle connection.
const IDLE: Duration = Duration::from_secs(15);
/// A page of a thousand long keys takes about a tenth of this.
const DOCUMENT_BYTES: usize = 32 << 20;
const READ_BUFFER: usize = 256 << 10;

/// Cheap to clone.
#[derive(Clone)]
pub struct Client(Arc<Inner>);

struct Inner {
    http: hyper_util::client::legacy::Client<HttpsConnector<HttpConnector>, Empty<Bytes>>,
    origin: String,
    credentials: Credentials,
    /// It follows what the server says that it is.
    region: Mutex<String>,
}

/// A request to the service, a bucket or an object.
#[derive(Clone, Default)]
pub struct Call {
    path: String,
    query: Vec<String>,
    headers: Vec<(&'static str, String)>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct Refusal {
    code: String,
    message: String,
    region: Option<String>,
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

    pub fn header(mut self, name: &'static str, value: impl Into<String>) -> Self {
        self.headers.push((name, value.into()));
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
        let tls = tokio::task::spawn_blocking(move || anabranch_tls::client_tls_for(ca.as_deref())).await??;
        let mut connector = HttpConnector::new();
        connector.set_nodelay(true);
        connector.set_connect_timeout(Some(CONNECT_PATIENCE));
        connector.enforce_http(false);
        let connector = HttpsConnectorBuilder::new()
            .with_tls_config(tls)
            .https_or_http()
            .enable_http1()
            .wrap_connector(connector);
        let http = hyper_util::client::legacy::Client::builder(TokioExecutor::new())
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(IDLE)
            .http1_max_buf_size(READ_BUFFER)
            .http1_max_headers(1024)
            .build(connector);
        let credentials = Credentials::new(access_key, secret_key.expose(), None, None, "operator");
        Ok(Self(Arc::new(Inner {
            http,
            origin: origin.into(),
            credentials,
            region: Mutex::new(region.into()),
        })))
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
        persist(|| async { whole(self.send(Method::GET, call).await?.into_body()).await }).await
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
        let (mut region, mut may_move) = (self.region(), true);
        loop {
            let response = timeout(PATIENCE, self.0.http.request(self.signed(&method, call, &region)?)).await;
            let response = response.map_err(|_| Failure::silence())?.map_err(Failure::unreachable)?;
            if response.status().is_success() {
                return Ok(response);
            }
            let (head, body) = response.into_parts();
            let Refusal { code, message, region: named } =
                parse_xml("Error", &whole(body).await.unwrap_or_default()).unwrap_or_default();
            let hint = head.headers.get("x-amz-bucket-region").and_then(|hint| hint.to_str().ok());
            match named.filter(|named| !named.is_empty()).or(hint.map(String::from)) {
                Some(right) if may_move && !right.is_empty() && right != region => {
                    self.0.region.lock().clone_from(&right);
                    (region, may_move) = (right, false);
                }
                _ => return Err(Failure::Refused { status: head.status, code, message }),
            }
        }
    }

    fn signed(&self, method: &Method, call: &Call, region: &str) -> Result<Request<Empty<Bytes>>, Failure> {
        let separator = if call.query.is_empty() { "" } else { "?" };
        let url = format!("{}{}{separator}{}", self.0.origin, call.path, call.query.join("&"));
        let build = || -> Result<_, Box<dyn std::error::Error>> {
            let mut settings = SigningSettings::default();
            settings.payload_checksum_kind = PayloadChecksumKind::XAmzSha256;
            settings.percent_encoding_mode = PercentEncodingMode::Single;
            settings.uri_path_normalization_mode = UriPathNormalizationMode::Disabled;
            let identity = self.0.credentials.clone().into();
            let parameters = SigningParams::builder().identity(&identity).region(region).name("s3");
            let parameters = parameters.time(SystemTime::now()).settings(settings).build()?.into();
            let own = || call.headers.iter().map(|(name, value)| (*name, value.as_str()));
            let request = SignableRequest::new(method.as_str(), &url, own(), SignableBody::Bytes(&[]))?;
            let signed = sign(request, &parameters)?;
            let request = Request::builder().method(method).uri(&url).header("user-agent", "anabranch");
            let headers = own().map(|(name, value)| (name as &str, value)).chain(signed.output().headers());
            Ok(headers
                .fold(request, |request, (name, value)| request.header(name, value))
                .body(Empty::new())?)
        };
        build().map_err(|error| Failure::Malformed(format!("no request can be made of it: {error}")))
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

async fn whole(body: Incoming) -> Result<Bytes, Failure> {
    match timeout(PATIENCE, Limited::new(body, DOCUMENT_BYTES).collect()).await {
        Ok(Ok(whole)) => Ok(whole.to_bytes()),
        Ok(Err(error)) if error.is::<LengthLimitError>() => Err(Failure::Malformed("it is too long".into())),
        Ok(Err(error)) => Err(Failure::unreachable(&*error)),
        Err(_) => Err(Failure::silence()),
    }
}
