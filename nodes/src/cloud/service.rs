//! Makes the client for a cloud node's location and options.

use std::collections::BTreeMap;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use anabranch_config::NodeSpec;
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
/// An option whose name holds one of these gives credentials.
const CREDENTIALS: [&str; 7] =
    ["access_key", "account_key", "service_account", "credentials", "sas", "token", "client_secret"];

/// The bucket, and the node's prefix in it.
pub(crate) fn open(spec: &NodeSpec) -> Result<(Arc<dyn ObjectStore>, Path), StoreError> {
    let (scheme, rest) = spec.location.split_once("://").unwrap_or_default();
    let (bucket, prefix) = rest.split_once('/').unwrap_or((rest, ""));
    let mut options: BTreeMap<_, _> =
        spec.options.iter().map(|(name, value)| (name.as_str(), value.expose())).collect();
    // Without credentials the clients ask the machine's metadata service, which nobody should do by accident.
    if options.remove("instance_identity") != Some("true")
        && !options.keys().any(|name| CREDENTIALS.iter().any(|part| name.contains(part)))
    {
        return Err(unusable(
            "it has no credentials; give them as options, or set instance_identity = \"true\"",
        ));
    }
    crate::install_tls_provider();
    let is_plain = options.iter().any(|(name, value)| {
        (name.contains("endpoint") || name.contains("url")) && value.starts_with("http://")
    });
    let client = ClientOptions::new().with_allow_http(is_plain).with_timeout(REQUEST_LIMIT);
    let retry = RetryConfig { retry_timeout: RETRY_FOR, ..RetryConfig::default() };
    let store: Arc<dyn ObjectStore> = match scheme {
        "s3" => {
            let builder =
                AmazonS3Builder::new().with_bucket_name(bucket).with_client_options(client).with_retry(retry);
            Arc::new(configure(builder, &options, AmazonS3Builder::with_config)?.build().map_err(unusable)?)
        }
        "gs" => {
            let builder = GoogleCloudStorageBuilder::new()
                .with_bucket_name(bucket)
                .with_client_options(client)
                .with_retry(retry);
            Arc::new(
                configure(builder, &options, GoogleCloudStorageBuilder::with_config)?
                    .build()
                    .map_err(unusable)?,
            )
        }
        "az" => {
            let builder = MicrosoftAzureBuilder::new()
                .with_container_name(bucket)
                .with_client_options(client)
                .with_retry(retry);
            Arc::new(
                configure(builder, &options, MicrosoftAzureBuilder::with_config)?
                    .build()
                    .map_err(unusable)?,
            )
        }
        other => return Err(unusable(format!("there is no back end for {other}://"))),
    };
    Ok((store, Path::parse(prefix).map_err(unusable)?))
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
