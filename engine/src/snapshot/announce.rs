//! Seeing to it that a restore finds the newest snapshot: enough copies of its blocks, and a note on every node.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use anabranch_catalog::{Block, Node, NodeState, ReplicaState};
use anabranch_config::{STANDARD_TIER, counted};
use futures::future::join_all;
use tokio::time::Instant;

use crate::jobs::snapshot::SNAPSHOT;
use crate::membership::progress::Standing;
use crate::pool::class::Class;
use crate::pool::member::Member;
use crate::pool::notes::{Manifest, SnapshotNote};
use crate::pool::transfer::within;
use crate::{Engine, Error, Result};

const NOTE_PATIENCE: Duration = Duration::from_secs(10);
/// However few replicas the objects have, all of them depend on the snapshot.
const COPIES: usize = 3;
/// The two snapshots that are kept, and the next. A bucket adds its own, and the commit log as much as one.
const AT_ONE_TIME: u64 = 3;
const PAGE: usize = 128;
/// While clients are active, one round of upkeep spends this long on third copies. A large snapshot needs gigabytes of them.
const THIRDS_TIME: Duration = Duration::from_millis(100);

/// How many nodes have at least been told of an announced snapshot, in a pool of more than two.
pub(crate) fn witnesses(replicas: usize) -> usize {
    (replicas / 2 + 1).max(2)
}

impl Engine {
    pub(crate) async fn announce_snapshot(&self, manifest: Manifest) -> Result<()> {
        let (catalog, view, id) = (&self.0.catalog, self.0.pool.view(), manifest.id);
        self.spread_snapshot(&manifest, true).await?;
        self.settle_buckets(&manifest).await?;
        let previous = catalog.announced_snapshot::<Manifest>().await?;
        let previous = previous.map(|previous| Box::new(Manifest { previous: None, ..previous }));
        let manifest = Manifest { previous, ..manifest };
        // All are asked first, since any one may show that the catalog is outdated.
        let current = view.up().filter(|member| manifest.reaches(member)).map(async |member| {
            let standing = within(NOTE_PATIENCE, self.exchange_progress(member)).await;
            (standing == Ok(Standing::Current)).then_some(member)
        });
        let current = join_all(current).await;
        if let Err(error) = self.refuse_while_held().await {
            catalog.drop_snapshots(id..id + 1).await?;
            return Err(error);
        }
        let notes = current.into_iter().flatten().map(async |member| {
            self.0.board.setbacks.note(
                SNAPSHOT,
                member,
                within(NOTE_PATIENCE, self.tell(member, &manifest)).await,
            );
        });
        join_all(notes).await;

        let (pool, needed) = self.snapshot_audience();
        let told = pool.iter().filter(|member| member.knows_of(id)).count();
        if told >= needed {
            return Ok(catalog.announce_snapshot(id, &manifest).await?);
        }
        // A node may have taken a note without saying so, so this one stays until the next attempt.
        if let Some(last) = catalog.snapshot().await? {
            catalog.drop_snapshots(last.id + 1..id).await?;
        }
        Err(Error::Unavailable(format!(
            "only {} could be told of the snapshot",
            counted(told, "node", "nodes")
        )))
    }

    /// The nodes that a restore asks, and how many of them must know of a snapshot.
    pub(crate) fn snapshot_audience(&self) -> (Vec<Arc<Member>>, usize) {
        let view = self.0.pool.view();
        let holds_data = |node: Node| matches!(node.state, NodeState::Active | NodeState::Draining);
        let pool: Vec<_> =
            view.members.values().filter(|member| holds_data(member.record())).cloned().collect();
        let replicas = view.cluster.replicas_in(STANDARD_TIER).unwrap_or(1);
        let needed = if pool.len() > 2 { witnesses(replicas) } else { 1 };
        (pool, needed)
    }

    /// Has each node's note read again at the next upkeep, since a file can vanish. A bucket charges for that.
    pub(crate) fn doubt_notes(&self, of_buckets_too: bool) {
        let view = self.0.pool.view();
        view.up()
            .filter(|member| of_buckets_too || !member.is_metered())
            .for_each(|member| member.doubt_told());
    }

    /// Follows the nodes as they come and go while the catalog stays as it is.
    pub(crate) async fn keep_up_snapshot(&self) -> Result<()> {
        let (catalog, _alone) = (&self.0.catalog, self.0.board.snapshot.lock().await);
        let Some(manifest) = catalog.announced_snapshot::<Manifest>().await? else { return Ok(()) };
        if catalog.safeguards().await?.hold().is_some() {
            return Ok(());
        }
        let view = self.0.pool.view();
        let setbacks = &self.0.board.setbacks;
        let untold = view.up().filter(|member| {
            manifest.reaches(member) && !member.knows_of(manifest.id) && setbacks.allow(SNAPSHOT, member)
        });
        let untold = untold.map(async |member| {
            let told = within(NOTE_PATIENCE, async {
                match SnapshotNote::read(&*member.store()?).await? {
                    SnapshotNote::Known(note) if note.covers(&manifest) => member.set_told(manifest.id),
                    _ if self.exchange_progress(member).await? == Standing::Current => {
                        self.tell(member, &manifest).await?
                    }
                    _ => {}
                }
                Ok(())
            });
            setbacks.note(SNAPSHOT, member, told.await);
        });
        join_all(untold).await;
        self.spread_snapshot(&manifest, false).await
    }

    /// Gives the snapshot's blocks spare copies where the replica count is low, and keeps room for the next ones.
    /// Unless the snapshot `is_new`, it looks at another page of them each time, and at all only if that lacks a copy.
    async fn spread_snapshot(&self, manifest: &Manifest, is_new: bool) -> Result<()> {
        let (view, size) = (self.0.pool.view(), manifest.size());
        let kept = AT_ONE_TIME + u64::from(self.0.tuning.commit_log) + u64::from(self.has_standard_bucket());
        let share = size * COPIES as u64 / view.members.len().max(COPIES) as u64;
        view.members.values().for_each(|member| member.keep_for_snapshots(kept * share));
        if view.cluster.replicas_in(STANDARD_TIER) >= Some(COPIES) {
            return Ok(());
        }
        let (pages, started, mut goes_on) = (manifest.blocks.chunks(PAGE), Instant::now(), is_new);
        let first = self.0.board.spreadings.fetch_add(1, Ordering::Relaxed) % pages.len().max(1);
        for page in pages.clone().cycle().skip(first).take(pages.len()) {
            for block in self.0.catalog.blocks(page.iter().map(|(block, _)| *block).collect()).await? {
                let yields = !is_new && self.is_busy() && started.elapsed() > THIRDS_TIME;
                goes_on |= match self.add_spares(manifest, block, COPIES - usize::from(yields)).await {
                    Err(error @ Error::Catalog(_)) => return Err(error),
                    Err(error) => {
                        tracing::debug!(%error, "a block of the snapshot lacks spare copies");
                        true
                    }
                    Ok(has_tried) => has_tried,
                };
            }
            if !goes_on {
                break;
            }
        }
        Ok(())
    }

    /// Returns whether it has tried to make any.
    async fn add_spares(&self, manifest: &Manifest, block: Block, copies: usize) -> Result<bool> {
        let (view, mut gathered) = (self.0.pool.view(), None);
        let counts = |member: &&Arc<Member>| member.counts_for(&member.record().tier);
        let holds = |member: &&Arc<Member>| {
            let mut here = block.replicas.iter().filter(|replica| replica.node == member.id);
            here.any(|replica| matches!(replica.state, ReplicaState::Present | ReplicaState::Intended))
        };
        let (mut holders, mut others): (Vec<_>, Vec<_>) =
            view.members.values().filter(counts).partition(holds);
        let setbacks = &self.0.board.setbacks;
        others.retain(|member| manifest.reaches(member) && setbacks.allow(SNAPSHOT, member));
        others.retain(|member| member.is_sound() && member.space().free >= block.length);
        while holders.len() < copies {
            // A bucket charges for each copy, so it gets one only where there would be no second.
            others.retain(|member| holders.len() < 2 || !member.is_metered());
            others.sort_by_cached_key(|member| {
                let is_apart = holders.iter().all(|holder| holder.zone() != member.zone());
                (!member.is_metered(), is_apart, member.space().free)
            });
            let Some(to) = others.pop() else { break };
            let gathered = match &gathered {
                Some(gathered) => gathered,
                None => gathered.insert(self.gather(&block, Class::BACKGROUND).await?),
            };
            match self.replicate(&self.0.catalog, &block, gathered, to, true, Class::BACKGROUND).await {
                Ok(_) => holders.push(to),
                failure @ Err(Error::Unavailable(_)) => _ = setbacks.note(SNAPSHOT, to, failure),
                Err(error) => return Err(error),
            }
        }
        Ok(gathered.is_some())
    }
}
