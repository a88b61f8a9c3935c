//! Picks the back end for a node's location.

use std::collections::HashMap;
use std::io;
use std::path::Path;
use std::sync::Arc;

use anabranch_config::{NodeKind, NodeSpec, Secret};
use async_trait::async_trait;
use parking_lot::Mutex;
use rustls::ClientConfig;
use tokio::sync::OnceCell;

use super::cloud::CloudStore;
use super::disk::DiskStore;
use super::disk::local::LocalFilesystem;
use super::remote::RemoteStore;
use crate::wire::signature::Signer;
use crate::{BlockStore, Connect, Identity, StoreError, client_tls};

pub struct Connector {
    signer: Arc<Signer>,
    tls: OnceCell<ClientConfig>,
    /// A directory is locked once, however often it is connected to.
    disks: Mutex<HashMap<String, DiskStore>>,
    may_pack: bool,
}

impl Connector {
    pub fn new(node_secret: Secret) -> Self {
        Self {
            signer: Arc::new(Signer::new(node_secret)),
            tls: OnceCell::new(),
            disks: Mutex::default(),
            may_pack: true,
        }
    }

    /// With `false`, nodes give each new replica a file of its own.
    pub fn packing(self, may_pack: bool) -> Self {
        Self { may_pack, ..self }
    }

    /// Also trusts the certificates in a PEM file, for node servers. It reads files, so it blocks.
    pub fn with_ca(self, ca: &Path) -> io::Result<Self> {
        Ok(Self { tls: client_tls(Some(ca))?.into(), ..self })
    }

    /// Refuses a node whose settings could never work, without contacting it. It reads files, so it blocks.
    pub fn check(spec: &NodeSpec) -> Result<(), StoreError> {
        match NodeKind::of(&spec.location) {
            NodeKind::Bucket => CloudStore::open(spec, None).map(drop),
            NodeKind::Directory | NodeKind::Server => Ok(()),
        }
    }

    fn disk(&self, path: &str) -> DiskStore {
        let mut disks = self.disks.lock();
        disks
            .entry(path.into())
            .or_insert_with(|| DiskStore::new(Arc::new(LocalFilesystem::new(path))))
            .clone()
    }
}

#[async_trait]
impl Connect for Connector {
    async fn connect(
        &self,
        spec: &NodeSpec,
        expected: Option<&Identity>,
    ) -> Result<Arc<dyn BlockStore>, StoreError> {
        match NodeKind::of(&spec.location) {
            NodeKind::Directory => Ok(Arc::new(
                self.disk(&spec.location).as_node(expected.cloned(), spec.capacity).packing(self.may_pack),
            )),
            NodeKind::Server => {
                let tls = self.tls.get_or_try_init(|| blocking(|| Ok(client_tls(None)?))).await?;
                Ok(Arc::new(RemoteStore::new(
                    spec,
                    expected,
                    self.signer.clone(),
                    tls.clone(),
                    self.may_pack,
                )?))
            }
            NodeKind::Bucket => {
                let (spec, expected) = (spec.clone(), expected.cloned());
                Ok(Arc::new(blocking(move || CloudStore::open(&spec, expected)).await?))
            }
        }
    }
}

async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, StoreError> + Send + 'static,
) -> Result<T, StoreError> {
    tokio::task::spawn_blocking(work).await.map_err(|error| StoreError::Unavailable(error.to_string()))?
}
