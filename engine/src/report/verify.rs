//! Reads every replica of every object, a page at a time, and names the objects that are not as they should be.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use anabranch_catalog::{
    Block, Bucket, Content, Encryption, Error as CatalogError, ListQuery, NodeId, Object, ReplicaState,
    Selection, StripeId,
};
use futures::future::try_join_all;
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::OnceCell;
use utoipa::ToSchema;

use crate::jobs::copy::Verdict;
use crate::pool::class::Class;
use crate::{Engine, Error, Result};

const PAGE_OBJECTS: usize = 200;
const PAGE_BYTES: u64 = 256 << 20;
const AT_ONCE: usize = 4;

/// How many replicas each stripe on a page has been found to be worth.
type Worths = Mutex<HashMap<StripeId, Arc<OnceCell<usize>>>>;

/// Where a verification goes on. The default is its start.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct VerifyCursor {
    pub bucket: String,
    /// The last version that is done.
    pub key: String,
    pub version: Option<String>,
    /// How much of the next version is done.
    pub offset: u64,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct VerifyPage {
    /// Versions finished on this page, and object bytes gone over.
    pub objects: u64,
    pub bytes: u64,
    /// An object that spans pages can be named on several.
    pub findings: Vec<Finding>,
    pub next: Option<VerifyCursor>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Finding {
    pub bucket: String,
    pub key: String,
    pub version: String,
    pub fault: Fault,
    pub detail: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Fault {
    /// It reads, but has fewer sound copies than it should.
    ShortOfCopies,
    /// It cannot be read while some nodes are away.
    Unreachable,
    /// Some of its bytes are sound on no node.
    Damaged,
}

impl Engine {
    /// What it finds damaged is queued for repair.
    pub async fn verify(&self, cursor: VerifyCursor) -> Result<VerifyPage> {
        let mut page = self.verify_page(cursor).await?;
        let is_damaged = |finding: &Finding| finding.fault == Fault::Damaged;
        if page.findings.iter().any(is_damaged) && self.has_quarantined_parity().await? {
            let hope = "; parity in the quarantine may rebuild it, so let the erasure job run, and verify again \
                        before you delete it";
            page.findings.iter_mut().filter(|it| is_damaged(it)).for_each(|finding| finding.detail += hope);
        }
        Ok(page)
    }

    async fn verify_page(&self, mut cursor: VerifyCursor) -> Result<VerifyPage> {
        if cursor == VerifyCursor::default() {
            self.0.board.request_audit();
            self.verify_snapshots().await?;
        }
        let mut buckets =
            self.0.catalog.buckets(None).await?.into_iter().filter(|bucket| bucket.name >= cursor.bucket);
        let (Some(bucket), following) = (buckets.next(), buckets.next()) else {
            return Ok(VerifyPage::default());
        };
        if bucket.name != cursor.bucket {
            cursor = VerifyCursor { bucket: bucket.name.clone(), ..VerifyCursor::default() };
        }
        let query = ListQuery { after: cursor.key.clone(), limit: PAGE_OBJECTS, ..ListQuery::default() };
        let after = cursor.version.as_ref().and_then(|version| version.parse().ok());
        let listed = self.0.catalog.list_versions(bucket.id, query, after).await?;
        let (mut page, worths) = (VerifyPage::default(), Worths::default());
        for object in &listed.entries {
            let length = object.size.saturating_sub(cursor.offset).min(PAGE_BYTES - page.bytes);
            page.findings.extend(self.verify_object(&bucket, object, cursor.offset, length, &worths).await?);
            (page.bytes, cursor.offset) = (page.bytes + length, cursor.offset + length);
            if cursor.offset >= object.size {
                page.objects += u64::from(!object.delete_marker);
                (cursor.key, cursor.version, cursor.offset) =
                    (object.key.clone(), Some(object.version.to_string()), 0);
            }
            if page.bytes == PAGE_BYTES {
                return Ok(VerifyPage { next: Some(cursor), ..page });
            }
        }
        let next_bucket =
            following.map(|bucket| VerifyCursor { bucket: bucket.name, ..VerifyCursor::default() });
        Ok(VerifyPage { next: listed.next.map(|_| cursor).or(next_bucket), ..page })
    }

    /// A snapshot that proves to be lost is replaced by a new one, and so is no finding.
    async fn verify_snapshots(&self) -> Result<()> {
        self.doubt_notes(true);
        for block in self.0.catalog.blocks(self.0.catalog.snapshot_blocks().await?).await? {
            self.verify_block(&block, &Worths::default()).await?;
        }
        Ok(())
    }

    async fn verify_object(
        &self,
        bucket: &Bucket,
        object: &Object,
        first: u64,
        length: u64,
        worths: &Worths,
    ) -> Result<Option<Finding>> {
        if length == 0 {
            return Ok(None);
        }
        let selection = Selection::Range { first, last: Some(first + length - 1) };
        let is_locked_out = matches!(&object.attributes.encryption,
            Some(Encryption::Managed(wrapped)) if self.0.master.unwrap(wrapped).is_err());
        let worst = match self
            .0
            .catalog
            .object(bucket.id, object.key.clone(), Some(object.version), selection, true)
            .await
        {
            Ok(_) if is_locked_out => {
                Some((Fault::Damaged, "it is encrypted under a master key that was given up".into()))
            }
            Ok(anabranch_catalog::Found { content: Some(Content::Extents(extents)), .. }) => {
                let checks: Vec<_> =
                    extents.iter().map(|(_, block)| self.verify_block(block, worths)).collect();
                let faults: Vec<_> = stream::iter(checks).buffered(AT_ONCE).try_collect().await?;
                faults.into_iter().flatten().max()
            }
            Ok(_) | Err(CatalogError::NoSuchVersion) => None,
            Err(CatalogError::Corrupt(reason)) => Some((Fault::Damaged, reason)),
            Err(error) => return Err(error.into()),
        };
        Ok(worst.map(|(fault, detail)| Finding {
            bucket: bucket.name.clone(),
            key: object.key.clone(),
            version: object.version.to_string(),
            fault,
            detail,
        }))
    }

    /// The nodes on which a block verifies.
    async fn sound_on(&self, block: &Block) -> Result<BTreeSet<NodeId>> {
        let present: Vec<_> = block.replicas.iter().filter(|it| it.state == ReplicaState::Present).collect();
        let verdicts =
            try_join_all(present.iter().map(|it| self.examine(&self.0.catalog, block.id, **it))).await?;
        let sound = present.iter().zip(verdicts).filter(|(_, verdict)| *verdict == Verdict::Sound);
        Ok(sound.map(|(replica, _)| replica.node).collect())
    }

    async fn verify_stripe(&self, id: StripeId) -> Result<usize> {
        // It has been coded anew, and was verified for that.
        let Some(mut stripe) = self.0.catalog.stripe(id).await? else { return Ok(usize::MAX) };
        let sound = try_join_all(stripe.shards.iter().map(|shard| self.sound_on(&shard.block))).await?;
        for (shard, sound) in stripe.shards.iter_mut().zip(sound) {
            shard.block.replicas.retain(|replica| sound.contains(&replica.node));
        }
        Ok(stripe.worth(|_| true))
    }

    async fn verify_block(&self, block: &Block, worths: &Worths) -> Result<Option<(Fault, String)>> {
        let (mut sound, wanted) = (0, self.replica_count(block));
        if let Some(stripe) = block.stripe() {
            let worth = worths.lock().entry(stripe).or_default().clone();
            sound = *worth.get_or_try_init(|| self.verify_stripe(stripe)).await?;
        }
        if sound < wanted {
            sound = sound.max(self.sound_on(block).await?.len());
        }
        if sound == 0 {
            match self.gather(block, Class::BACKGROUND).await {
                Ok(_) => {}
                Err(Error::Damaged(detail)) => return Ok(Some((Fault::Damaged, detail))),
                Err(Error::Unavailable(detail)) => return Ok(Some((Fault::Unreachable, detail))),
                Err(error) => return Err(error),
            }
        }
        Ok((sound < wanted).then(|| {
            let has = if block.stripe().is_some() { "is coded, and as safe as with" } else { "has" };
            (Fault::ShortOfCopies, format!("block {} {has} {sound} of {wanted} sound copies", block.id))
        }))
    }
}
