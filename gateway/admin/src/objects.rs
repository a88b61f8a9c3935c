//! Routes about one object: where it lies, how it is read, and a link to it.

use std::time::{Duration, SystemTime};

use anabranch_catalog::{AccessKey, Bucket, Error, Found, Selection, VersionId};
use anabranch_engine::{ObjectReport, TracedFetch};
use anabranch_s3::QUERY_ESCAPES;
use aws_credential_types::Credentials;
use aws_sigv4::http_request::{
    PercentEncodingMode, SignableBody, SignableRequest, SignatureLocation, SigningSettings,
    UriPathNormalizationMode, sign,
};
use aws_sigv4::sign::v4::SigningParams;
use axum::Json;
use axum::extract::Query;
use http::HeaderMap;
use http::header::HOST;
use http::uri::Authority;
use percent_encoding::utf8_percent_encode;
use serde::{Deserialize, Serialize};
use url::{Host, Url};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

use crate::error::{Answer, Code, Failure};
use crate::state::{Admin, Routes, State};

/// So that a trace of a huge object stays quick, and its answer small.
const TRACED_BYTES: u64 = 256 << 20;
const LONGEST_LINK: Duration = Duration::from_hours(7 * 24);

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub(crate) struct ObjectName {
    pub(crate) bucket: String,
    pub(crate) key: String,
    /// The current one by default.
    pub(crate) version: Option<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewLink {
    /// Up to seven days.
    pub lifetime_seconds: u64,
    /// The S3 port's URL as the link's users reach it. By default the host of this request.
    pub endpoint: Option<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Link {
    pub url: String,
    /// Why the link will not work on other machines, if that is known.
    pub warning: Option<String>,
}

pub(crate) fn routes() -> Routes {
    Routes::new().routes(routes!(explain_object)).routes(routes!(trace_object)).routes(routes!(share_object))
}

/// An object's blocks, their sizes and why, and their replicas.
#[utoipa::path(get, path = "/object", params(ObjectName), responses((status = OK, body = ObjectReport)))]
async fn explain_object(admin: State, name: Query<ObjectName>) -> Answer<ObjectReport> {
    Ok(Json(admin.engine.explain(&name.bucket, &name.key, name.version()?).await?))
}

/// Reads up to the first 256 MiB of an object, and tells which node sent which bytes.
#[utoipa::path(post, path = "/object/trace", params(ObjectName), responses((status = OK, body = [TracedFetch])))]
async fn trace_object(admin: State, name: Query<ObjectName>) -> Answer<Vec<TracedFetch>> {
    let found = name.find(&admin, Selection::Range { first: 0, last: Some(TRACED_BYTES - 1) }).await?;
    Ok(Json(match found.content {
        Some(content) => admin.engine.trace(content).await?,
        None => Vec::new(),
    }))
}

/// Makes a presigned link with a key of the bucket's owner. Revoking that key ends the link.
#[utoipa::path(post, path = "/object/share", params(ObjectName), responses((status = OK, body = Link)))]
async fn share_object(
    admin: State,
    name: Query<ObjectName>,
    headers: HeaderMap,
    Json(new): Json<NewLink>,
) -> Answer<Link> {
    let lifetime = new.lifetime()?;
    name.find(&admin, Selection::Range { first: 0, last: Some(0) }).await?;
    let (owner, now) = (name.bucket(&admin).await?.owner, admin.engine.now());
    let lasts = |key: &AccessKey| !key.revoked && !key.has_expired(now + lifetime);
    let keys = admin.engine.catalog().access_keys().await?;
    let key = keys.into_iter().find(|key| key.account == owner && key.policy.is_none() && lasts(key));
    let key = key.ok_or_else(|| {
        Code::Refused.because("the bucket's owner has no unlimited key that lasts so long; create one")
    })?;
    let link = link(&admin, signer_of(&admin, &key)?, &name, &headers, new)?;
    admin.record(format!(
        "Made a link to {}/{} with key {}, for {} s",
        name.bucket,
        name.key,
        key.id,
        lifetime.as_secs()
    ));
    Ok(Json(link))
}

/// A link that `key` signs. `headers` are those of the request for it.
pub(crate) fn link(
    admin: &Admin,
    credentials: Credentials,
    name: &ObjectName,
    headers: &HeaderMap,
    new: NewLink,
) -> Result<Link, Failure> {
    let (lifetime, now) = (new.lifetime()?, admin.engine.now());
    if credentials.expiry().is_some_and(|expires| expires <= SystemTime::from(now + lifetime)) {
        let what = if credentials.session_token().is_some() { "login" } else { "key" };
        return Err(
            Code::Refused.because(format!("the {what} expires before the link would; choose a shorter time"))
        );
    }

    let host = headers.get(HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
    let host = host.as_ref().map_or("localhost", Authority::host);
    let scheme = if admin.settings.tls.is_some() { "https" } else { "http" };
    let is_closed = new.endpoint.is_none() && admin.settings.listen.ip().to_canonical().is_loopback();
    let endpoint =
        new.endpoint.unwrap_or_else(|| format!("{scheme}://{host}:{}", admin.settings.listen.port()));
    let origin =
        Url::parse(&endpoint).ok().filter(|url| url.scheme().starts_with("http") && url.path() == "/");
    let origin =
        origin.ok_or_else(|| Code::Invalid.because("endpoint: write it like \"https://s3.example.com\""))?;
    let query = presign(&name.url(&origin, "/"), credentials, &admin.settings.region, now.into(), lifetime)
        .map_err(|error| Code::Internal.because(error))?;
    // Browsers resolve `.` and `..` between plain slashes, which would name another key.
    let has_dots = name.key.split('/').any(|part| matches!(part, "." | ".."));
    let url = name.url(&origin, if has_dots { "%2F" } else { "/" });
    let separator = if name.version.is_some() { '&' } else { '?' };
    let warning = if is_closed {
        Some(format!(
            "Other machines cannot use this link, because the S3 port listens only on {}. Open it with \
             --listen, or name a proxy in front of it as the endpoint.",
            admin.settings.listen
        ))
    } else {
        origin.host().filter(is_loopback).map(|host| {
            format!(
                "Other machines cannot use this link, because each takes {host} to mean itself. Name the \
                 address by which they reach the S3 port as the endpoint."
            )
        })
    };
    Ok(Link { url: format!("{url}{separator}{query}"), warning })
}

pub(crate) fn signer_of(admin: &Admin, key: &AccessKey) -> Result<Credentials, Failure> {
    Ok(Credentials::new(
        &key.id,
        admin.engine.secret_of(key)?.expose(),
        None,
        key.expires.map(Into::into),
        "catalog",
    ))
}

fn is_loopback(host: &Host<&str>) -> bool {
    let address = match *host {
        Host::Domain(name) => return name.trim_end_matches('.').rsplit('.').next() == Some("localhost"),
        Host::Ipv4(address) => address.into(),
        Host::Ipv6(address) => address.to_canonical(),
    };
    address.is_loopback() || address.is_unspecified()
}

impl NewLink {
    fn lifetime(&self) -> Result<Duration, Failure> {
        let lifetime = Duration::from_secs(self.lifetime_seconds);
        if lifetime.is_zero() || lifetime > LONGEST_LINK {
            return Err(Code::Invalid.because("a link lasts from one second to seven days"));
        }
        Ok(lifetime)
    }
}

impl ObjectName {
    fn version(&self) -> Result<Option<VersionId>, Failure> {
        Ok(self.version.as_deref().map(str::parse).transpose().map_err(|_| Error::NoSuchVersion)?)
    }

    async fn bucket(&self, admin: &Admin) -> Result<Bucket, Failure> {
        Ok(Bucket::clone(&*admin.engine.catalog().bucket(&self.bucket).await?.ok_or(Error::NoSuchBucket)?))
    }

    async fn find(&self, admin: &Admin, selection: Selection) -> Result<Found, Failure> {
        let bucket = self.bucket(admin).await?.id;
        let found =
            admin.engine.catalog().object(bucket, self.key.clone(), self.version()?, selection, true).await?;
        if found.object.delete_marker { Err(Error::NoSuchKey.into()) } else { Ok(found) }
    }

    fn url(&self, origin: &Url, slash: &str) -> String {
        let encode = |text| utf8_percent_encode(text, QUERY_ESCAPES).to_string();
        let key = encode(&self.key).replace("%2F", slash);
        let version = self.version.as_ref().map(|version| format!("?versionId={}", encode(version)));
        format!("{origin}{}/{key}{}", self.bucket, version.unwrap_or_default())
    }
}

/// The parameters that sign a GET of `url`.
fn presign(
    url: &str,
    credentials: Credentials,
    region: &str,
    now: SystemTime,
    lifetime: Duration,
) -> anyhow::Result<String> {
    let mut settings = SigningSettings::default();
    settings.signature_location = SignatureLocation::QueryParams;
    settings.expires_in = Some(lifetime);
    settings.percent_encoding_mode = PercentEncodingMode::Single;
    settings.uri_path_normalization_mode = UriPathNormalizationMode::Disabled;
    let identity = credentials.into();
    let parameters = SigningParams::builder().identity(&identity).region(region).name("s3").time(now);
    let request = SignableRequest::new("GET", url, std::iter::empty(), SignableBody::UnsignedPayload)?;
    let signed = sign(request, &parameters.settings(settings).build()?.into())?;
    let pairs = signed
        .output()
        .params()
        .iter()
        .map(|(name, value)| format!("{name}={}", utf8_percent_encode(value, QUERY_ESCAPES)));
    Ok(pairs.collect::<Vec<_>>().join("&"))
}
