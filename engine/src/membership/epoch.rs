//! Which catalog is the current one. A node takes changes only from the highest epoch that it has been given.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use anabranch_catalog::{Catalog, Cluster, NodeId};
use anabranch_nodes::{Note, StoreError};
use futures::future::join_all;
use rand::RngExt;

use super::contact::GREETING_PATIENCE;
use super::lag::Lag;
use crate::pool::member::Member;
use crate::pool::notes;
use crate::pool::notes::{Manifest, Progress, SnapshotNote};
use crate::pool::transfer::{away, within};
use crate::{Engine, Result};

/// An epoch is a count of takeovers times this, plus a random mark, so that two restores do not arrive at the same.
const MARKS: u64 = 1_000_000;
pub(crate) const SUPERSEDED: &str = "another catalog has taken over the nodes";
pub(crate) const SUPERSEDED_REMEDY: &str = "Use the gateway that was restored, or run `anabranch restore`. \
    To go on with this catalog, and give up what the other has stored, stop this gateway and run \
    `anabranch catalog take-over`.";

/// The epochs that nodes have shown, each with the last snapshot and the last record that they know of it.
#[derive(Clone, Default)]
pub(crate) struct Seen {
    epochs: BTreeMap<u64, (i64, u64)>,
    /// The nodes whose logs that includes.
    pub listed: BTreeSet<NodeId>,
}

impl Seen {
    pub fn epoch(&mut self, epoch: u64) {
        self.epochs.entry(epoch).or_default();
    }

    pub fn snapshot(&mut self, epoch: u64, id: i64) {
        let (last, _) = self.epochs.entry(epoch).or_default();
        *last = id.max(*last);
    }

    pub fn record(&mut self, epoch: u64, sequence: u64) {
        let (_, last) = self.epochs.entry(epoch).or_default();
        *last = sequence.max(*last);
    }

    /// Gives a catalog an epoch above all these, and has it continue or give up what they stored. One that
    /// `catches_up` also keeps the next epoch for itself, with which it shuts the old gateway out before it starts.
    pub async fn surpass(self, catalog: &Catalog, random: u64, catches_up: bool) -> Result<()> {
        let raise = move |cluster: &mut Cluster| {
            let mut seen = self.clone();
            [cluster.epoch].into_iter().chain(cluster.superseded).for_each(|epoch| seen.epoch(epoch));
            cluster.lineage.iter().for_each(|(epoch, id)| seen.snapshot(*epoch, *id));
            cluster.log_lineage.iter().for_each(|(epoch, sequence)| seen.record(*epoch, *sequence));
            let highest =
                seen.epochs.keys().max().map_or(0, |highest| highest.saturating_add(catches_up.into()));
            seen.epoch(highest);
            cluster.epoch = (highest / MARKS + 1).saturating_mul(MARKS).saturating_add(random % MARKS);
            cluster.lineage = seen.epochs.iter().map(|(epoch, (id, _))| (*epoch, *id)).collect();
            cluster.log_lineage =
                seen.epochs.iter().map(|(epoch, (_, sequence))| (*epoch, *sequence)).collect();
            (cluster.catches_up, cluster.log_listed) = (catches_up, seen.listed);
        };
        Ok(catalog.take_over(raise).await?)
    }
}

impl Engine {
    /// Makes this catalog the current one, whatever the nodes that answer have seen.
    pub(crate) async fn take_over(&self) -> Result<()> {
        let (view, catalog, mut seen) = (self.refresh().await?, &self.0.catalog, Seen::default());
        let answers = view.members.values().map(|member| {
            within(GREETING_PATIENCE, async {
                self.ask(member).await?;
                Ok((member.epoch(), SnapshotNote::read(&*member.store()?).await?.known()))
            })
        });
        for (epoch, note) in join_all(answers).await.into_iter().flatten() {
            seen.epoch(epoch);
            note.into_iter().for_each(|note| seen.snapshot(note.epoch, note.id));
        }
        let (announced, kept) =
            tokio::try_join!(catalog.announced_snapshot::<Manifest>(), catalog.snapshot())?;
        let own = announced.map(|note| note.id).max(kept.map(|snapshot| snapshot.id));
        seen.snapshot(view.cluster.epoch, own.unwrap_or(0));
        catalog.forget_unpublished(self.now()).await?;
        let random = self.0.rng.lock().random();
        // The other gateway may be logging still, so its log is given up however far it gets.
        let epochs: Vec<_> =
            seen.epochs.keys().copied().chain(view.cluster.lineage.keys().copied()).collect();
        epochs.into_iter().for_each(|epoch| seen.record(epoch, u64::MAX));
        seen.surpass(catalog, random, false).await?;
        self.refresh().await.map(drop)
    }

    /// Holds a node's epoch, as it last showed it, against the catalog's. Returns whether the node is of an earlier
    /// one and may be taken over. It changes nothing there.
    pub(crate) async fn vet(&self, member: &Member) -> Result<bool, StoreError> {
        let (epoch, name, mut view) = (member.epoch(), member.name(), self.0.pool.view());
        if epoch > view.cluster.epoch {
            // Another gateway of this very catalog may have raised it.
            view = self.refresh().await.map_err(away)?;
            self.open_store(member, &view.identity(member.id)).await?;
        }
        let Cluster { epoch: ours, lineage, .. } = &view.cluster;
        if epoch > *ours {
            self.give_way();
            Cluster::record_superseded(&self.0.catalog, epoch).await.map_err(away)?;
            return Err(StoreError::Superseded);
        }
        if epoch == *ours || self.is_outdated().await? {
            return Ok(false);
        }
        let is_continued = match SnapshotNote::read(&*member.store()?).await? {
            SnapshotNote::Known(note) => note.epoch == *ours || note.is_continued_by(&view.cluster),
            SnapshotNote::Newer(_) => false,
            SnapshotNote::Absent | SnapshotNote::Unreadable => true,
        };
        if is_continued && lineage.contains_key(&epoch) {
            return Ok(self.vet_log(member).await?.is_some());
        }
        self.hold_deletes(Lag::RestoredWithout, &name).await?;
        Ok(false)
    }

    /// Raises a node's epoch to the catalog's, unless it holds what the catalog knows nothing of. Returns whether it did.
    pub(crate) async fn claim(&self, member: &Arc<Member>) -> Result<bool, StoreError> {
        if !self.vet(member).await? {
            return Ok(false);
        }
        let identity = self.0.pool.view().identity(member.id);
        let store = self.open_store(member, &identity).await?;
        let seen = Progress::read(&*store).await?.unwrap_or_default().progress;
        self.0.catalog.inherit(member.id, seen).await.map_err(away)?;
        self.refresh().await.map_err(away)?;
        match store.write_note(Note::Identity, notes::encode(&identity)?).await {
            // A full disk must still be read from, and deleted from. It is tried again at each contact.
            Err(StoreError::Full) => return Ok(false),
            outcome => outcome?,
        }
        member.state.lock().status.identity = Some(identity);
        Ok(true)
    }

    /// Stops serving, for good.
    pub(crate) fn give_way(&self) {
        if self.0.catalog.halt(SUPERSEDED.into()) {
            tracing::error!("This gateway stops serving, because {SUPERSEDED}. {SUPERSEDED_REMEDY}");
        }
    }
}
