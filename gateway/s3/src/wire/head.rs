//! The head of a request: its bucket, key, query and headers, each decoded exactly once.

use std::str::FromStr;

use http::header::{AsHeaderName, HOST};
use http::uri::Authority;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Uri};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str};

use super::error::{Result, refusal};
use super::limits;

/// What S3 escapes in a query name or value.
pub const QUERY_ESCAPES: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
/// What S3 escapes in a path or a listed key.
pub const PATH_ESCAPES: &AsciiSet = &QUERY_ESCAPES.remove(b'/');

#[derive(Debug)]
pub struct Head {
    pub method: Method,
    pub uri: Uri,
    pub headers: HeaderMap,
    pub query: Vec<(String, String)>,
    /// Empty in a request to the service.
    pub bucket: String,
    /// Empty in a request to the service or a bucket. Never normalised.
    pub key: String,
    /// Whether the bucket was named by the host, not the path.
    pub virtual_host: bool,
}

impl Head {
    /// A host of the form `bucket.domain`, for one of `domains`, names the bucket.
    pub fn parse(parts: http::request::Parts, domains: &[String]) -> Result<Self> {
        let http::request::Parts { method, uri, headers, .. } = parts;
        let size: usize = headers.iter().map(|(name, value)| name.as_str().len() + value.len()).sum();
        if size > limits::HEADER_BYTES {
            let limit = limits::HEADER_BYTES;
            return Err(refusal!(RequestHeaderSectionTooLarge, "The headers exceed {limit} bytes."));
        }
        let path = uri.path().strip_prefix('/').ok_or(refusal!(InvalidURI, "The path must start with /."))?;
        let host = headers.get(HOST).and_then(|host| host.to_str().ok());
        let hosted = host.and_then(|host| hosted_bucket(host, domains));
        let (bucket, key) = match hosted {
            Some(bucket) => (bucket.to_ascii_lowercase(), path),
            None => {
                let (bucket, key) = path.split_once('/').unwrap_or((path, ""));
                (decode(bucket)?, key)
            }
        };
        let key = decode(key)?;
        check_key(&key)?;
        if bucket.is_empty() && !key.is_empty() {
            return Err(refusal!(InvalidURI, "The path names a key but no bucket."));
        }
        let query = parse_query(uri.query().unwrap_or(""))?;
        Ok(Self { virtual_host: hosted.is_some(), method, uri, headers, query, bucket, key })
    }

    /// For a website, the host is the bucket's name, or that before one of `domains`. The query means nothing.
    pub fn parse_for_website(parts: http::request::Parts, domains: &[String]) -> Result<Self> {
        let http::request::Parts { method, uri, headers, .. } = parts;
        let host = headers.get(HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
        let host = host.filter(|host| !host.as_str().contains('@'));
        let host = host.ok_or_else(|| refusal!(InvalidRequest, "The request names no host."))?;
        let host = host.host().trim_end_matches('.');
        let bucket = hosted_bucket(host, domains).unwrap_or(host).to_ascii_lowercase();
        let key =
            decode(uri.path().strip_prefix('/').ok_or(refusal!(InvalidURI, "The path must start with /."))?)?;
        Ok(Self { method, uri, headers, query: Vec::new(), bucket, key, virtual_host: true })
    }

    /// The first value of a header. [`vet`](super::vetting::vet) has refused those that are ambiguous or not text.
    pub fn header(&self, name: impl AsHeaderName) -> Option<&str> {
        self.headers.get(name).and_then(|value| str::from_utf8(value.as_bytes()).ok())
    }

    pub fn parsed_header<T: FromStr>(&self, name: &str) -> Result<Option<T>> {
        self.header(name).map(|text| parse_argument(name, text)).transpose()
    }

    /// A header that is `true` or `false` in any case, and false when absent.
    pub fn flag(&self, name: &str) -> Result<bool> {
        self.header(name).map_or(Ok(false), |text| parse_argument(name, &text.to_ascii_lowercase()))
    }

    pub fn parameter(&self, name: &str) -> Option<&str> {
        self.query.iter().find(|(candidate, _)| candidate == name).map(|(_, value)| value.as_str())
    }

    pub fn parsed_parameter<T: FromStr>(&self, name: &str) -> Result<Option<T>> {
        self.parameter(name).map(|text| parse_argument(name, text)).transpose()
    }

    /// `x-amz-copy-source`, still escaped. As on AWS, `+` stands for a space in it.
    pub fn copy_source(&self) -> Option<String> {
        self.header("x-amz-copy-source").map(|source| source.replace('+', "%20"))
    }

    /// Presigners move headers into the query. This moves those that `wanted` picks back, so that the rest
    /// of the front looks in one place.
    pub fn hoist(&mut self, wanted: impl Fn(&str) -> bool) -> Result<()> {
        let mut moved = HeaderMap::new();
        for (name, value) in self.query.extract_if(.., |(name, _)| wanted(&name.to_ascii_lowercase())) {
            let invalid = || refusal!(InvalidArgument, "The query parameter {name} is not a valid header.");
            let header = HeaderName::try_from(&name).map_err(|_| invalid())?;
            let value = HeaderValue::from_bytes(value.as_bytes()).map_err(|_| invalid())?;
            if [&self.headers, &moved].iter().any(|map| map.get(&header).is_some_and(|sent| *sent != value)) {
                return Err(refusal!(InvalidArgument, "{name} is given twice, with different values."));
            }
            moved.try_insert(header, value).map_err(|_| invalid())?;
        }
        self.headers.extend(moved);
        Ok(())
    }
}

pub fn check_key(key: &str) -> Result<()> {
    if key.len() > limits::KEY_BYTES {
        return Err(refusal!(KeyTooLongError, "A key may have at most {} bytes.", limits::KEY_BYTES));
    }
    Ok(())
}

/// Splits `a=1&b` into decoded pairs. As on AWS, `+` stands for a space here, though not in a path.
pub fn parse_query(query: &str) -> Result<Vec<(String, String)>> {
    let pairs = query.split('&').filter(|pair| !pair.is_empty());
    pairs
        .map(|pair| {
            let pair = pair.replace('+', " ");
            let (name, value) = pair.split_once('=').unwrap_or((&pair, ""));
            Ok((decode(name)?, decode(value)?))
        })
        .collect()
}

pub fn decode(text: &str) -> Result<String> {
    let decoded = percent_decode_str(text).decode_utf8();
    Ok(decoded.map_err(|_| refusal!(InvalidURI, "The URI is not UTF-8 once decoded."))?.into_owned())
}

fn parse_argument<T: FromStr>(name: &str, text: &str) -> Result<T> {
    text.parse().map_err(|_| refusal!(InvalidArgument, "{text:?} is not a valid value for {name}."))
}

/// The longest matching domain wins, so that `s3.example.com` may be served beside `example.com`.
fn hosted_bucket<'a>(host: &'a str, domains: &[String]) -> Option<&'a str> {
    let host = host.rsplit_once(':').map_or(host, |(name, _port)| name);
    let prefixes = domains.iter().filter_map(|domain| {
        let (prefix, suffix) = host.split_at_checked(host.len().checked_sub(domain.len())?)?;
        (suffix.eq_ignore_ascii_case(domain) && (prefix.is_empty() || prefix.ends_with('.')))
            .then_some(prefix)
    });
    prefixes.min_by_key(|prefix| prefix.len())?.strip_suffix('.')
}
