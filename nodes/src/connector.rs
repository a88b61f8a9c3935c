//! Picks the back end for a node's location.

use std::collections::HashMap;
use std::sync::Arc;

use anabranch_config::{NodeSpec, Secret};
use async_trait::async_trait;
use parking_lot::Mutex;

use crate::remote::RemoteStore;
use crate::signature::Signer;
use crate::{BlockStore, Connect, DiskStore, Identity, LocalFilesystem, StoreError};

pub struct Connector {
    signer: Arc<Signer>,
    /// A directory is locked once, however often it is connected to.
    disks: Mutex<HashMap<String, DiskStore>>,
}

impl Connector {
    pub fn new(node_secret: Secret) -> Self {
        Self { signer: Arc::new(Signer::new(node_secret)), disks: Mutex::default() }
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
        match spec.location.split_once("://") {
            None => Ok(Arc::new(self.disk(&spec.location).as_node(expected.cloned(), spec.capacity))),
            Some(("http", _)) => Ok(Arc::new(RemoteStore::new(spec, expected, self.signer.clone())?)),
            Some((scheme, _)) => {
                Err(StoreError::Unavailable(format!("there is no back end for {scheme}://")))
            }
        }
    }
}
