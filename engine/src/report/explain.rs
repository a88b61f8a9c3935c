//! What an operator can ask about one object: where it lies, and which node sent which bytes of a read.

use std::collections::BTreeSet;

use anabranch_catalog::{Block, Content, ReplicaState, Selection, Shard, SizeReason, Stripe, VersionId};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::pool::view::View;
use crate::{Engine, Result};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct ObjectReport {
    pub bucket: String,
    pub key: String,
    pub version: String,
    pub size: u64,
    pub tier: String,
    pub encrypted: bool,
    /// Whether it lives in the catalog, and so has no blocks.
    pub inline: bool,
    pub blocks: Vec<BlockReport>,
    /// Those that any of its blocks are in.
    #[serde(default)]
    pub stripes: Vec<StripeReport>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct StripeReport {
    pub id: String,
    pub data: Vec<ShardReport>,
    pub parity: Vec<ShardReport>,
}

/// One block of a stripe, which may be another object's.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct ShardReport {
    pub block: String,
    pub size: u64,
    /// A data block of a deleted object, which stays for the others' sake.
    pub deleted: bool,
    pub replicas: Vec<ReplicaReport>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct BlockReport {
    pub id: String,
    /// The range of the object that it holds.
    pub offset: u64,
    pub length: u64,
    /// The whole block, of which other objects may use other ranges.
    pub size: u64,
    /// What latency and rate of its nodes asked for.
    pub formula_size: u64,
    /// What settled its size: `formula`, `floor`, `object_floor`, `ceiling`, `end_of_data` or `memory`.
    pub size_reason: String,
    /// The id of its stripe, if it is coded.
    pub stripe: Option<String>,
    pub replicas: Vec<ReplicaReport>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct ReplicaReport {
    pub node: String,
    /// `present`, `intended`, `damaged`, or `retired` (due for deletion, and kept while other copies are lacking).
    pub state: String,
    /// Made for speed, beyond the replica count.
    pub spare: bool,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct TracedFetch {
    /// `(stripe)` for bytes that were read through a stripe, or rebuilt from it.
    pub node: String,
    pub block: String,
    /// The range of the object that was asked for, and how much of it came first from this node.
    pub offset: u64,
    pub length: u64,
    pub delivered: u64,
    /// From the start of the read.
    pub start_seconds: f64,
    pub end_seconds: f64,
    /// `first`, `hedge` or `rescue`.
    pub purpose: String,
    /// `finished`, `cancelled` or `failed`.
    pub outcome: String,
}

impl Engine {
    pub async fn explain(&self, bucket: &str, key: &str, version: Option<VersionId>) -> Result<ObjectReport> {
        let id = self.0.catalog.bucket(bucket).await?.ok_or(anabranch_catalog::Error::NoSuchBucket)?.id;
        let found = self.0.catalog.object(id, key.into(), version, Selection::All, true).await?;
        let (inline, extents) = match found.content.ok_or(anabranch_catalog::Error::NoSuchKey)? {
            Content::Inline { .. } => (true, Vec::new()),
            Content::Extents(extents) => (false, extents),
        };
        let (view, object, mut end) = (self.0.pool.view(), found.object, 0);
        let mut stripes = Vec::new();
        for id in extents.iter().filter_map(|(_, block)| block.stripe()).collect::<BTreeSet<_>>() {
            stripes.extend(self.0.catalog.stripe(id).await?.map(|stripe| describe(&view, &stripe)));
        }
        let blocks = extents.into_iter().map(|(extent, block)| {
            end += extent.length;
            let size_reason = match block.bound {
                SizeReason::Formula => "formula",
                SizeReason::Floor => "floor",
                SizeReason::ObjectFloor => "object_floor",
                SizeReason::Ceiling => "ceiling",
                SizeReason::EndOfData => "end_of_data",
                SizeReason::Memory => "memory",
            };
            BlockReport {
                id: block.id.to_string(),
                offset: end - extent.length,
                length: extent.length,
                size: block.length,
                formula_size: block.formula,
                size_reason: size_reason.into(),
                stripe: block.stripe().map(|stripe| stripe.to_string()),
                replicas: replicas(&view, &block),
            }
        });
        Ok(ObjectReport {
            bucket: bucket.into(),
            version: object.version.to_string(),
            encrypted: object.attributes.encryption.is_some(),
            key: object.key,
            size: object.size,
            tier: object.tier,
            inline,
            blocks: blocks.collect(),
            stripes,
        })
    }
}

fn describe(view: &View, stripe: &Stripe) -> StripeReport {
    let shard = |(place, Shard { block, is_live }): (usize, &Shard)| ShardReport {
        block: block.id.to_string(),
        size: block.length,
        deleted: !is_live && place < stripe.data().len(),
        replicas: replicas(view, block),
    };
    let mut data: Vec<_> = stripe.shards.iter().enumerate().map(shard).collect();
    let parity = data.split_off(stripe.data().len());
    StripeReport { id: stripe.id.to_string(), data, parity }
}

fn replicas(view: &View, block: &Block) -> Vec<ReplicaReport> {
    let each = block.replicas.iter().map(|replica| {
        let state = match replica.state {
            ReplicaState::Intended => "intended",
            ReplicaState::Present => "present",
            ReplicaState::Damaged => "damaged",
            ReplicaState::Retired => "retired",
        };
        ReplicaReport { node: view.name_of(replica.node), state: state.into(), spare: replica.spare }
    });
    each.collect()
}
