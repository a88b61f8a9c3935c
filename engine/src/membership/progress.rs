//! Holding the catalog's progress against each node's, which shows a catalog or a node that has gone back in time.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use anabranch_nodes::{Note, ReplicaName, StoreError};
use serde_json::json;

use super::lag::Lag;
use crate::Engine;
use crate::pool::member::Member;
use crate::pool::notes;
use crate::pool::notes::Progress;
use crate::pool::transfer::away;

/// What a node's progress says of the catalog.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Standing {
    /// The catalog knows all that the node has been told.
    Current,
    /// It does not, and so may neither delete nor replace anything.
    Outdated,
}

impl Member {
    /// An outdated catalog says so before it stores a replica. The current one cannot tell that replica from an
    /// orphan by its age, since their clocks may differ.
    pub(crate) async fn mark_branch(self: &Arc<Self>) -> Result<(), StoreError> {
        if !self.is_ahead.load(Ordering::Relaxed) {
            return Ok(());
        }
        let seen = self.call(Progress::read(&*self.store()?)).await?.unwrap_or_default();
        match seen.branched {
            true => Ok(()),
            false => {
                self.write_note(Note::Progress, notes::encode(&Progress { branched: true, ..seen })?).await
            }
        }
    }
}

impl Engine {
    /// Tells a node how far the catalog has got, unless the catalog is outdated.
    pub(crate) async fn exchange_progress(&self, member: &Arc<Member>) -> Result<Standing, StoreError> {
        let _alone = member.exchanging.lock().await;
        let stored = member.stored.load(Ordering::Relaxed);
        let (standing, mut seen, has_lost_files) = self.compare(member).await?;
        member.is_ahead.store(standing == Standing::Outdated, Ordering::Relaxed);
        let (note, confirms) = match standing {
            Standing::Current => {
                let advance =
                    self.0.catalog.advance_progress(member.id, seen.progress).await.map_err(away)?;
                if has_lost_files || (seen.progress == 0 && member.record().adopting) {
                    member.has_rejoined_log.store(false, Ordering::Relaxed);
                    self.0.log.is_in_doubt.store(true, Ordering::Relaxed);
                    seen.lacks_log = true;
                }
                let log = self.0.catalog.log_state().await.map_err(away)?.unwrap_or_default();
                let note = Progress {
                    progress: advance.progress,
                    shared: self.0.catalog.is_shared(),
                    branched: false,
                    node: Some(member.id),
                    logged: if !log.is_in_gap && log.changed > log.root { log.changed } else { 0 },
                    // With the log off, the next change makes a gap, and there may be no time to say so.
                    unlogged: if self.0.tuning.commit_log { log.unlogged } else { log.last.sequence + 1 },
                    joins: self.0.pool.view().cluster.joins,
                    epoch: member.epoch(),
                    lacks_log: seen.lacks_log && !member.has_rejoined_log.load(Ordering::Relaxed),
                };
                (note, advance.is_alone)
            }
            // The current catalog must not take these replicas for orphans.
            Standing::Outdated if stored > 0 => (Progress { branched: true, ..seen }, false),
            Standing::Outdated => return Ok(standing),
        };
        match member.write_note(Note::Progress, notes::encode(&note)?).await {
            // A full disk must still be read from, and deleted from.
            Err(StoreError::Full) => return Ok(standing),
            outcome => outcome?,
        }
        member.told_joins.store(note.joins, Ordering::Relaxed);
        member.stored.fetch_sub(stored, Ordering::Relaxed);
        if confirms {
            self.0.catalog.note_progress(member.id, note.progress).await.map_err(away)?;
        }
        Ok(standing)
    }

    /// As [`Self::exchange_progress`], but it writes to the node only if something has turned out to be amiss.
    pub(crate) async fn look_at_progress(&self, member: &Arc<Member>) -> Result<(), StoreError> {
        let noted = member.record().noted;
        let seen = member.call(Progress::read(&*member.store()?)).await?.unwrap_or_default();
        let has_rejoined = seen.lacks_log && member.has_rejoined_log.load(Ordering::Relaxed);
        let is_in_order = !seen.branched
            && !has_rejoined
            && (noted..=self.progress_of(member).await?.0).contains(&seen.progress);
        if is_in_order { Ok(()) } else { self.exchange_progress(member).await.map(drop) }
    }

    /// A node can be rolled back to a time when it had the same progress, but not yet its newest replica.
    pub(crate) async fn look_for_rollback(&self, member: &Member) -> Result<(), StoreError> {
        let newest = async || self.0.catalog.newest_holding(member.id).await.map_err(away);
        let Some((block, generation)) = newest().await?.filter(|_| !member.record().adopting) else {
            return Ok(());
        };
        let found = member.store()?.get(ReplicaName { block, generation }, 0..1).await;
        if found.err() != Some(StoreError::Missing) || newest().await? != Some((block, generation)) {
            return Ok(());
        }
        // A newer catalog may have had it deleted, and then it is this catalog that has gone back.
        let seen = Progress::read(&*member.store()?).await?.unwrap_or_default();
        if seen.progress <= self.progress_of(member).await?.0 && !self.is_outdated().await? {
            self.note_rollback(member).await?;
        }
        Ok(())
    }

    pub(crate) async fn is_outdated(&self) -> Result<bool, StoreError> {
        Ok(self.0.catalog.safeguards().await.map_err(away)?.deletes_held.is_some())
    }

    /// The catalog is read before the node and after it, since other gateways may be raising both. Also says
    /// whether the node was rolled back.
    async fn compare(&self, member: &Member) -> Result<(Standing, Progress, bool), StoreError> {
        let (_, noted) = self.progress_of(member).await?;
        let note = member.call(Progress::read(&*member.store()?)).await?;
        let seen = note.unwrap_or_default();
        if member.epoch() != self.0.pool.view().cluster.epoch || self.is_outdated().await? {
            return Ok((Standing::Outdated, seen, false));
        }
        let is_ahead = seen.progress > self.progress_of(member).await?.0;
        if is_ahead || seen.branched || seen.progress < noted {
            // Notes are read from whatever disk is there now, which may not be this node's.
            self.ask(member).await?;
        }
        if is_ahead {
            self.hold_deletes(Lag::Older, &member.name()).await?;
            return Ok((Standing::Outdated, seen, false));
        }
        if seen.branched {
            self.0.catalog.distrust().await.map_err(away)?;
            let summary = format!("A gateway with an outdated catalog has written to node {}", member.name());
            tracing::warn!("{summary}; its replicas are quarantined");
            self.decided("probe", summary, ());
        } else if seen.progress < noted {
            self.note_rollback(member).await?;
        }
        Ok((Standing::Current, seen, seen.progress < noted))
    }

    /// What the catalog has given a node, and what the node is known to have stored.
    async fn progress_of(&self, member: &Member) -> Result<(i64, i64), StoreError> {
        let record =
            self.0.catalog.nodes().await.map_err(away)?.into_iter().find(|node| node.id == member.id);
        record.map(|node| (node.progress, node.noted)).ok_or_else(|| away("the node has been removed"))
    }

    async fn note_rollback(&self, member: &Member) -> Result<(), StoreError> {
        self.0.catalog.mark_behind(member.id, false).await.map_err(away)?;
        self.refresh().await.map_err(away)?;
        let summary = format!("Node {} lacks what it had stored, so it was rolled back", member.name());
        tracing::warn!("{summary}; what is missing will be rebuilt");
        self.decided("probe", summary, json!({ "node": member.name() }));
        self.0.board.nodes_changed();
        Ok(())
    }
}
