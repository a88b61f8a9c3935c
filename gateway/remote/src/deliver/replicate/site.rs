//! The bucket that another is replicated to, and whether it is fit to be written to.

use std::sync::Arc;
use std::time::Duration;

use anabranch_catalog::{self as catalog, BucketId, Replication, Source, Target, Versioning};
use anabranch_engine::{Engine, Error, Result};
use anabranch_s3::foreign::{CLUSTER_HEADER, REPLICA_HEADER};
use http::HeaderMap;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::client::failure::Failure;
use crate::client::listing::NULL;
use crate::client::object::text;
use crate::client::pace::Pace;
use crate::client::transport::{Call, Client};
use crate::client::versioning::VersioningDocument;
use crate::client::writer::Writer;
use crate::deliver::shift::{Shift, unseal};

/// For so long, what the site has said of its bucket is believed.
const FRESH: Duration = Duration::from_secs(2);

pub struct Site {
    pub shift: Arc<Shift>,
    pub bucket: BucketId,
    pub rules: Replication,
    pub client: Client,
    pub writer: Writer,
    pub pace: Arc<Pace>,
    name: String,
    /// When its bucket was found fit, and whether it is an Anabranch.
    examined: Mutex<Option<(Instant, bool)>>,
}

/// Why a version has not been sent.
pub enum Trouble {
    /// Nothing can be sent there just now.
    Unfit(String),
    There(Failure),
    Here(Error),
    /// Trying again at once would not help.
    Lasting(String),
    /// It has been deleted meanwhile.
    Gone,
}

impl Site {
    pub async fn new(shift: &Arc<Shift>, target: &Target, source: &Source, pace: Arc<Pace>) -> Result<Self> {
        let client = connect(&shift.engine, target).await?;
        Ok(Self {
            shift: shift.clone(),
            bucket: shift.queue.id,
            rules: source.rules.clone(),
            writer: Writer(client.clone()),
            client,
            pace,
            name: source.name.clone(),
            examined: Mutex::new(None),
        })
    }

    pub fn call(&self, key: &str) -> Call {
        Call::bucket(&self.rules.destination).key(key)
    }

    /// A call that makes a version or a delete marker. Without versioning it would destroy what is there.
    pub async fn creation(&self, key: &str) -> Result<Call, Trouble> {
        let known = self.examined.lock().filter(|(when, _)| when.elapsed() < FRESH);
        let is_anabranch = match known {
            Some((_, is_anabranch)) => is_anabranch,
            None => self.examine().await?,
        };
        Ok(if is_anabranch { self.call(key).header(REPLICA_HEADER, "true") } else { self.call(key) })
    }

    /// Asks anew whether the bucket is fit. Returns whether the site is an Anabranch.
    pub async fn examine(&self) -> Result<bool, Trouble> {
        let (asked, destination) = (Instant::now(), &self.rules.destination);
        let ask = async {
            let call = Call::bucket(destination).with("versioning", "");
            let (headers, document) = self.client.answer(&call).await?;
            Ok::<_, Failure>((
                text(&headers, CLUSTER_HEADER).map(String::from),
                VersioningDocument::parse(&document)?,
            ))
        };
        let outcome = match ask.await {
            Err(failure) if failure.has_code("NoSuchBucket") => {
                Err(format!("it has no bucket {destination}"))
            }
            Err(failure) if failure.has_code("AccessDenied") => {
                Err(format!("its key needs s3:GetBucketVersioning on the bucket {destination}"))
            }
            Err(failure) => Err(failure.to_string()),
            Ok((_, versioning))
                if versioning.state() != Versioning::Enabled || !versioning.excluded_prefixes.is_empty() =>
            {
                Err(self.unversioned())
            }
            Ok((Some(cluster), _))
                if cluster == self.shift.engine.cluster_mark() && *destination == self.name =>
            {
                Err("its address leads back to this very bucket".into())
            }
            Ok((cluster, _)) => Ok(cluster.is_some()),
        };
        *self.examined.lock() = outcome.as_ref().ok().map(|is_anabranch| (asked, *is_anabranch));
        outcome.map_err(Trouble::Unfit)
    }

    /// The id of what a call has made.
    pub fn made(&self, answer: &HeaderMap) -> Result<String, Trouble> {
        let version = text(answer, "x-amz-version-id").filter(|version| *version != NULL);
        version.map(String::from).ok_or_else(|| {
            *self.examined.lock() = None;
            Trouble::Unfit(self.unversioned())
        })
    }

    fn unversioned(&self) -> String {
        format!("versioning is not enabled on its bucket {}", self.rules.destination)
    }
}

pub async fn connect(engine: &Engine, site: &Target) -> Result<Client> {
    let keys = unseal(engine, &site.sealed_token)?.zip(unseal(engine, &site.sealed_secret)?);
    let (access_key, secret_key) =
        keys.ok_or_else(|| Error::Refused("it has no key; define it again".into()))?;
    let region = site.region.as_deref().unwrap_or("us-east-1");
    Ok(Client::new(&site.url, region, (access_key.expose(), &secret_key), site.ca.clone()).await?)
}

impl From<Failure> for Trouble {
    fn from(failure: Failure) -> Self {
        Self::There(failure)
    }
}

impl From<Error> for Trouble {
    fn from(error: Error) -> Self {
        use catalog::Error::{NoSuchKey, NoSuchVersion};
        match error {
            Error::Catalog(NoSuchKey | NoSuchVersion) => Self::Gone,
            Error::Damaged(_) | Error::WrongKey => Self::Lasting(format!("it cannot be read here: {error}")),
            _ => Self::Here(error),
        }
    }
}

impl From<catalog::Error> for Trouble {
    fn from(error: catalog::Error) -> Self {
        Error::from(error).into()
    }
}
