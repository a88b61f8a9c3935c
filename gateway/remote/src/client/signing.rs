//! Signature V4 for a request of ours. The SDK's signer takes no header value beyond ASCII, which objects may have.

use std::time::SystemTime;

use anabranch_config::Secret;
use anabranch_s3::foreign::format_compact_date;
use aws_sigv4::sign::v4::{calculate_signature, generate_signing_key};
use ring::digest::{SHA256, digest};

pub struct Signer {
    pub access_key: String,
    pub secret_key: Secret,
}

/// The path and the parameters are escaped, and the names of headers are in lower case.
pub struct Unsigned<'a> {
    pub method: &'a str,
    pub host: &'a str,
    pub path: &'a str,
    pub query: &'a [String],
    pub headers: &'a [(String, String)],
    /// `None` leaves the body out of the signature.
    pub body: Option<&'a [u8]>,
}

impl Signer {
    /// The headers that the request needs beside its own.
    pub fn sign(&self, request: &Unsigned, region: &str, now: SystemTime) -> Vec<(&'static str, String)> {
        let (time, hash) = (format_compact_date(now), request.body.map_or("UNSIGNED-PAYLOAD".into(), sha256));
        let mut added = vec![
            ("host", request.host.into()),
            ("x-amz-content-sha256", hash.clone()),
            ("x-amz-date", time.clone()),
        ];
        let own = request.headers.iter().map(|(name, value)| (name.as_str(), value));
        let mut headers: Vec<_> = own.chain(added.iter().map(|(name, value)| (*name, value))).collect();
        headers.sort();
        let mut query: Vec<_> = request.query.iter().map(String::as_str).collect();
        query.sort_by_key(|pair| pair.split_once('='));
        let line = |(name, value): &(&str, &String)| {
            format!("{name}:{}\n", Vec::from_iter(value.split_ascii_whitespace()).join(" "))
        };
        let names = Vec::from_iter(headers.iter().map(|(name, _)| *name)).join(";");
        let lines = String::from_iter(headers.iter().map(line));
        let canonical = [request.method, request.path, &query.join("&"), &lines, &names, &hash].join("\n");

        let scope = format!("{}/{region}/s3/aws4_request", time.split('T').next().unwrap_or_default());
        let text = format!("AWS4-HMAC-SHA256\n{time}\n{scope}\n{}", sha256(canonical.as_bytes()));
        let signature = calculate_signature(
            generate_signing_key(self.secret_key.expose(), now, region, "s3"),
            text.as_bytes(),
        );
        let credential = format!("{}/{scope}", self.access_key);
        added.push((
            "authorization",
            format!("AWS4-HMAC-SHA256 Credential={credential}, SignedHeaders={names}, Signature={signature}"),
        ));
        added
    }
}

fn sha256(bytes: &[u8]) -> String {
    hex::encode(digest(&SHA256, bytes))
}
