//! Makes the client for a cloud node's location and options.

use std::collections::BTreeMap;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use anabranch_config::NodeSpec;
use http::Uri;
use object_store::aws::AmazonS3Builder;
use object_store::azure::MicrosoftAzureBuilder;
use object_store::gcp::GoogleCloudStorageBuilder;
use object_store::path::Path;
use object_store::{ClientOptions, ObjectStore, RetryConfig};
use url::{Host, Url};

use super::role;
use crate::StoreError;

/// Throttling and server errors are retried with jittered exponential backoff, for this long.
const RETRY_FOR: Duration = Duration::from_secs(30);
/// The largest block over a slow link.
const REQUEST_LIMIT: Duration = Duration::from_secs(120);

/// The sets of options that each give credentials, under any of their aliases.
const S3_CREDENTIALS: &[&[&str]] = &[
    &["access_key_id", "secret_access_key"],
    &["web_identity_token_file", "role_arn"],
    &["container_credentials_relative_uri"],
    &["container_credentials_full_uri", "container_authorization_token_file"],
];
const GOOGLE_CREDENTIALS: &[&[&str]] =
    &[&["service_account_path"], &["service_account_key"], &["application_credentials"], &["bearer_token"]];

const AZURE_CREDENTIALS: &[&[&str]] = &[
    &["account_key"],
    &["sas_key"],
    &["token"],
    &["tenant_id", "client_id", "client_secret"],
    &["tenant_id", "client_id", "federated_token_file"],
];
const HOST_CHARACTERS: &str = "may hold only letters, digits, `-`, `_` and `.`, as a host's name does";

/// The bucket, and the node's prefix in it.
pub(crate) fn open(spec: &NodeSpec) -> Result<(Arc<dyn ObjectStore>, Path), StoreError> {
    let (scheme, rest) = spec.location.split_once("://").unwrap_or_default();
    let (bucket, prefix) = rest.split_once('/').unwrap_or((rest, ""));
    let of_role = role::options(scheme);
    let mut options: BTreeMap<_, _> =
        spec.options.iter().map(|(name, value)| (name.as_str(), value.expose())).collect();
    let own_role = options.remove("instance_identity") == Some("true");
    let has =
        |options: &BTreeMap<&str, &str>, name: &str| options.keys().any(|own| without_prefix(own) == name);
    let has_credentials = |options: &BTreeMap<&str, &str>| {
        S3_CREDENTIALS.iter().chain(AZURE_CREDENTIALS).any(|set| set.iter().all(|name| has(options, name)))
    };
    if own_role && !has_credentials(&options) {
        let missing: Vec<_> = of_role.iter().filter(|(name, _)| !has(&options, name)).collect();
        options.extend(missing.into_iter().map(|(name, value)| (*name, value.as_str())));
        if scheme == "s3" && !has_credentials(&options) {
            role::bar_to_ec2(|name| has(&options, name)).map_or(Ok(()), |bar| Err(unusable(bar)))?;
        }
    }
    if !fits_in_host(bucket) {
        return Err(unusable(format!("the bucket's name {HOST_CHARACTERS}")));
    }
    options.iter().try_for_each(|(name, value)| check_option(name, value))?;
    let needs = |credentials| (!own_role).then_some(credentials);
    crate::install_tls_provider();
    let is_plain = options.iter().any(|(name, value)| {
        (name.contains("endpoint") || name.contains("url"))
            && !name.contains("metadata")
            && value.starts_with("http://")
    });
    let client = ClientOptions::new().with_allow_http(is_plain).with_timeout(REQUEST_LIMIT);
    let retry = RetryConfig { retry_timeout: RETRY_FOR, max_retries: 1000, ..RetryConfig::default() };
    let store: Arc<dyn ObjectStore> = match scheme {
        "s3" => {
            let builder =
                AmazonS3Builder::new().with_bucket_name(bucket).with_client_options(client).with_retry(retry);
            let builder = configure(builder, &options, AmazonS3Builder::with_config, needs(S3_CREDENTIALS))?;
            Arc::new(builder.build().map_err(unusable)?)
        }
        "gs" => {
            let builder = GoogleCloudStorageBuilder::new()
                .with_bucket_name(bucket)
                .with_client_options(client)
                .with_retry(retry);
            let builder = configure(
                builder,
                &options,
                GoogleCloudStorageBuilder::with_config,
                needs(GOOGLE_CREDENTIALS),
            )?;
            Arc::new(builder.build().map_err(unusable)?)
        }
        "az" => {
            let builder = MicrosoftAzureBuilder::new()
                .with_container_name(bucket)
                .with_client_options(client)
                .with_retry(retry);
            let builder =
                configure(builder, &options, MicrosoftAzureBuilder::with_config, needs(AZURE_CREDENTIALS))?;
            Arc::new(builder.build().map_err(unusable)?)
        }
        other => return Err(unusable(format!("there is no back end for {other}://"))),
    };
    Ok((store, Path::parse(prefix).map_err(unusable)?))
}

/// `object_store` takes any text, and panics at the first request if that makes no URL or header.
fn check_option(name: &str, value: &str) -> Result<(), StoreError> {
    // It uses both parsers, and each refuses something that the other takes.
    let is_url = || {
        value.parse::<Uri>().is_ok()
            && Url::parse(value).is_ok_and(|url| matches!(url.scheme(), "http" | "https"))
    };
    let problem = match without_prefix(name) {
        "endpoint"
        | "endpoint_url"
        | "endpoint_url_s3"
        | "endpoint_url_sts"
        | "base_url"
        | "container_credentials_full_uri"
        | "metadata_endpoint"
        | "authority_host"
            if !is_url() =>
        {
            "must be a URL like https://host:9000"
        }
        "region" | "default_region" | "account_name" if !fits_in_host(value) => HOST_CHARACTERS,
        // The one that may be a document.
        "service_account_key" => return Ok(()),
        _ if value.contains(char::is_control) => "holds a line break or another control character",
        _ => return Ok(()),
    };
    Err(unusable(format!("the option {name} {problem}")))
}

fn fits_in_host(name: &str) -> bool {
    name.bytes().all(|c| c.is_ascii_alphanumeric() || b"-_.".contains(&c))
        && Host::parse(&format!("{name}.example")).is_ok()
}

/// Each option has aliases that start with its service's name.
fn without_prefix(name: &str) -> &str {
    ["aws_", "google_", "azure_storage_", "azure_"]
        .into_iter()
        .find_map(|prefix| name.strip_prefix(prefix))
        .unwrap_or(name)
}

/// Without a whole set of `credentials` a client asks the machine's metadata service, which nobody should do by accident.
fn configure<B, K: FromStr + PartialEq>(
    builder: B,
    options: &BTreeMap<&str, &str>,
    set: fn(B, K, String) -> B,
    credentials: Option<&[&[&str]]>,
) -> Result<B, StoreError> {
    let key = |name: &&str| name.parse().map_err(|_| unusable(format!("this service has no option {name}")));
    let keys: Vec<K> = options.keys().map(key).collect::<Result<_, _>>()?;
    let is_given = |name| key(name).is_ok_and(|key| keys.contains(&key));
    if let Some(sets) = credentials.filter(|sets| !sets.iter().any(|set| set.iter().all(is_given))) {
        let remedy = sets[0].join(" and ");
        return Err(unusable(format!(
            "it has no credentials; give options such as {remedy}, or set instance_identity = true"
        )));
    }
    Ok(keys
        .into_iter()
        .zip(options.values())
        .fold(builder, |builder, (key, value)| set(builder, key, (*value).into())))
}

fn unusable(why: impl std::fmt::Display) -> StoreError {
    StoreError::Unavailable(why.to_string())
}
