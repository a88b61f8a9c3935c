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

use crate::StoreError;

/// Throttling and server errors are retried with jittered exponential backoff, for this long.
const RETRY_FOR: Duration = Duration::from_secs(30);
/// The largest block over a slow link.
const REQUEST_LIMIT: Duration = Duration::from_secs(120);
/// The sets of options that each give credentials.
const S3_CREDENTIALS: &[&[&str]] = &[
    &["access_key_id", "secret_access_key"],
    &["web_identity_token_file", "role_arn"],
    &["container_credentials_relative_uri"],
    &["container_credentials_full_uri", "container_authorization_token_file"],
];
const GOOGLE_CREDENTIALS: &[&[&str]] = &[
    &["service_account_path"],
    &["service_account"],
    &["service_account_key"],
    &["application_credentials"],
];
const AZURE_CREDENTIALS: &[&[&str]] = &[
    &["account_key"],
    &["access_key"],
    &["sas_key"],
    &["sas_token"],
    &["token"],
    &["bearer_token"],
    &["tenant_id", "client_id", "client_secret"],
    &["tenant_id", "client_id", "federated_token_file"],
];

/// The bucket, and the node's prefix in it.
pub(crate) fn open(spec: &NodeSpec) -> Result<(Arc<dyn ObjectStore>, Path), StoreError> {
    let (scheme, rest) = spec.location.split_once("://").unwrap_or_default();
    let (bucket, prefix) = rest.split_once('/').unwrap_or((rest, ""));
    let mut options: BTreeMap<_, _> =
        spec.options.iter().map(|(name, value)| (name.as_str(), value.expose())).collect();
    let own_role = options.remove("instance_identity") == Some("true");
    options.iter().try_for_each(|(name, value)| check_option(name, value))?;
    // Without a whole set the clients ask the machine's metadata service, which nobody should do by accident.
    let require = |sets: &[&[&str]]| {
        let has = |name: &&str| options.keys().any(|given| without_prefix(given) == *name);
        let remedy = sets[0].join(" and ");
        (own_role || sets.iter().any(|set| set.iter().all(has))).then_some(()).ok_or_else(|| {
            unusable(format!(
                "it has no credentials; give options such as {remedy}, or set instance_identity = true"
            ))
        })
    };
    crate::install_tls_provider();
    let is_plain = options.iter().any(|(name, value)| {
        (name.contains("endpoint") || name.contains("url")) && value.starts_with("http://")
    });
    let client = ClientOptions::new().with_allow_http(is_plain).with_timeout(REQUEST_LIMIT);
    let retry = RetryConfig { retry_timeout: RETRY_FOR, max_retries: 1000, ..RetryConfig::default() };
    let store: Arc<dyn ObjectStore> = match scheme {
        "s3" => {
            let builder =
                AmazonS3Builder::new().with_bucket_name(bucket).with_client_options(client).with_retry(retry);
            let builder = configure(builder, &options, AmazonS3Builder::with_config)?;
            require(S3_CREDENTIALS)?;
            Arc::new(builder.build().map_err(unusable)?)
        }
        "gs" => {
            let builder = GoogleCloudStorageBuilder::new()
                .with_bucket_name(bucket)
                .with_client_options(client)
                .with_retry(retry);
            let builder = configure(builder, &options, GoogleCloudStorageBuilder::with_config)?;
            require(GOOGLE_CREDENTIALS)?;
            Arc::new(builder.build().map_err(unusable)?)
        }
        "az" => {
            let builder = MicrosoftAzureBuilder::new()
                .with_container_name(bucket)
                .with_client_options(client)
                .with_retry(retry);
            let builder = configure(builder, &options, MicrosoftAzureBuilder::with_config)?;
            require(AZURE_CREDENTIALS)?;
            Arc::new(builder.build().map_err(unusable)?)
        }
        other => return Err(unusable(format!("there is no back end for {other}://"))),
    };
    Ok((store, Path::parse(prefix).map_err(unusable)?))
}

/// `object_store` takes any text, and panics at the first request if that makes no URL or header.
fn check_option(name: &str, value: &str) -> Result<(), StoreError> {
    let is_url = || value.parse::<Uri>().is_ok_and(|url| matches!(url.scheme_str(), Some("http" | "https")));
    let problem = match without_prefix(name) {
        "endpoint" | "endpoint_url" | "endpoint_url_s3" | "endpoint_url_sts" | "base_url" if !is_url() => {
            "must be a URL like https://host:9000"
        }
        "region" | "default_region" | "account_name"
            if !value.bytes().all(|c| c.is_ascii_alphanumeric() || b"-_.".contains(&c)) =>
        {
            "may hold only letters, digits, `-`, `_` and `.`"
        }
        // The one that may be a document.
        "service_account_key" => return Ok(()),
        _ if value.contains(char::is_control) => "holds a line break or another control character",
        _ => return Ok(()),
    };
    Err(unusable(format!("the option {name} {problem}")))
}

/// Each option has aliases that start with its service's name.
fn without_prefix(name: &str) -> &str {
    ["aws_", "google_", "azure_storage_", "azure_"]
        .into_iter()
        .find_map(|prefix| name.strip_prefix(prefix))
        .unwrap_or(name)
}

fn configure<B, K: FromStr>(
    builder: B,
    options: &BTreeMap<&str, &str>,
    set: fn(B, K, String) -> B,
) -> Result<B, StoreError> {
    options.iter().try_fold(builder, |builder, (name, value)| {
        let key = name.parse().map_err(|_| unusable(format!("this service has no option {name}")))?;
        Ok(set(builder, key, (*value).into()))
    })
}

fn unusable(why: impl std::fmt::Display) -> StoreError {
    StoreError::Unavailable(why.to_string())
}
