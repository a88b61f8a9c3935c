//! Where requests go, and their SigV4 signatures.

use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use anyhow::{Context, Result, bail};
use aws_sigv4::sign::v4::{calculate_signature, generate_signing_key};
use http::{Method, Uri};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

const UNSIGNED: &str = "UNSIGNED-PAYLOAD";

/// One bucket of an S3 service, addressed by path.
#[derive(Clone)]
pub struct Endpoint {
    /// Headers for requests that create an object, in lower case.
    pub write_headers: Vec<(String, String)>,
    authority: String,
    host: String,
    port: u16,
    tls: Option<TlsConnector>,
    region: String,
    bucket: String,
    access_key: String,
    secret_key: String,
    /// The day, and its signing key.
    signing: Arc<Mutex<(String, Vec<u8>)>>,
}

pub trait Transport: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Transport for T {}

impl Endpoint {
    pub fn new(url: &str, region: &str, bucket: &str, access_key: &str, secret_key: &str) -> Result<Self> {
        let uri: Uri = url.parse().with_context(|| format!("{url:?} is not a URL"))?;
        let (tls, authority) = match (uri.scheme_str(), uri.authority()) {
            (Some("http"), Some(authority)) => (None, authority),
            (Some("https"), Some(authority)) => {
                (Some(Arc::new(anabranch_nodes::client_tls(None)?).into()), authority)
            }
            _ => bail!("{url:?} is not an endpoint; write it like http://127.0.0.1:9000"),
        };
        Ok(Self {
            write_headers: Vec::new(),
            authority: authority.to_string(),
            host: authority.host().trim_matches(['[', ']']).to_owned(),
            port: authority.port_u16().unwrap_or(if tls.is_some() { 443 } else { 80 }),
            tls,
            region: region.to_owned(),
            bucket: bucket.to_owned(),
            access_key: access_key.to_owned(),
            secret_key: secret_key.to_owned(),
            signing: Arc::default(),
        })
    }

    /// Speaks HTTPS from now on, and trusts the certificate in a PEM file.
    pub fn trust(&mut self, certificate: &Path) -> Result<()> {
        self.tls = Some(Arc::new(anabranch_nodes::client_tls(Some(certificate))?).into());
        Ok(())
    }

    /// The same service as another account, with that account's bucket.
    pub fn as_account(&self, bucket: &str, access_key: &str, secret_key: &str) -> Self {
        let [bucket, access_key, secret_key] = [bucket, access_key, secret_key].map(str::to_owned);
        Self { bucket, access_key, secret_key, signing: Arc::default(), ..self.clone() }
    }

    /// One whose writes copy the object `key`.
    pub fn copying(&self, key: &str) -> Self {
        let write_headers = vec![("x-amz-copy-source".into(), format!("/{}/{key}", self.bucket))];
        Self { write_headers, ..self.clone() }
    }

    pub fn port(&self) -> u16 {
        self.port
    }

    /// A signed request's head as text, for a client that misbehaves on a bare socket.
    pub fn head_text(&self, method: Method, key: &str, length: u64) -> Result<String> {
        let (head, ()) =
            self.signed(method, key, "", false).header("content-length", length).body(())?.into_parts();
        let mut text = format!("{} {} HTTP/1.1\r\n", head.method, head.uri);
        for (name, value) in &head.headers {
            text.extend([name.as_str(), ": ", value.to_str()?, "\r\n"]);
        }
        Ok(text + "\r\n")
    }

    pub(super) async fn connect(&self) -> Result<TokioIo<Box<dyn Transport>>> {
        let connecting = TcpStream::connect((self.host.as_str(), self.port));
        let stream = connecting.await.with_context(|| format!("cannot connect to {}", self.authority))?;
        stream.set_nodelay(true)?;
        Ok(TokioIo::new(match &self.tls {
            Some(tls) => Box::new(tls.connect(self.host.clone().try_into()?, stream).await?),
            None => Box::new(stream),
        }))
    }

    /// The head of a request. `query` must be in canonical form; an empty `key` means the bucket.
    pub(super) fn signed(
        &self,
        method: Method,
        key: &str,
        query: &str,
        creates: bool,
    ) -> http::request::Builder {
        let now = SystemTime::now();
        let stamp = humantime::format_rfc3339_seconds(now).to_string().replace(['-', ':'], "");
        let path =
            if key.is_empty() { format!("/{}", self.bucket) } else { format!("/{}/{key}", self.bucket) };
        let mut headers =
            vec![("host", &*self.authority), ("x-amz-content-sha256", UNSIGNED), ("x-amz-date", &stamp)];
        if creates {
            headers.extend(self.write_headers.iter().map(|(name, value)| (name.as_str(), value.as_str())));
            headers.sort_unstable();
        }
        let names = headers.iter().map(|header| header.0).collect::<Vec<_>>().join(";");
        let lines: String = headers.iter().flat_map(|&(name, value)| [name, ":", value, "\n"]).collect();
        let canonical = format!("{method}\n{path}\n{query}\n{lines}\n{names}\n{UNSIGNED}");
        let digest = hex::encode(ring::digest::digest(&ring::digest::SHA256, canonical.as_bytes()));
        let day = &stamp[..8];
        let scope = format!("{day}/{}/s3/aws4_request", self.region);
        let key = {
            let mut signing = self.signing.lock();
            if signing.0 != day {
                let key = generate_signing_key(&self.secret_key, now, &self.region, "s3");
                *signing = (day.to_owned(), key.as_ref().to_vec());
            }
            signing.1.clone()
        };
        let signature =
            calculate_signature(key, format!("AWS4-HMAC-SHA256\n{stamp}\n{scope}\n{digest}").as_bytes());
        let authorization = format!(
            "AWS4-HMAC-SHA256 Credential={}/{scope}, SignedHeaders={names}, Signature={signature}",
            self.access_key
        );
        let uri = if query.is_empty() { path } else { format!("{path}?{query}") };
        let request = http::Request::builder().method(method).uri(uri).header("authorization", authorization);
        headers.into_iter().fold(request, |request, (name, value)| request.header(name, value))
    }
}
