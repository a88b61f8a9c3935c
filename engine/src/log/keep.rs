//! Looks after the log: removes what the snapshots cover, and copies records that too few nodes have.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use anabranch_catalog::{LogState, NodeId, NodeState, Reach};
use anabranch_nodes::log::{Entry, Segment, SegmentName};
use anabranch_placement::log::{HOLDERS, Offer, QUORUM, Stretch, Thin, first_thin, plan};
use futures::future::join_all;
use rand::RngExt;

use super::read::{Shelf, held, read_some};
use crate::pool::member::{Member, Presence};
use crate::pool::notes::Manifest;
use crate::pool::transfer::within;
use crate::pool::view::View;
use crate::{Engine, Result};

pub(crate) const LOG_JOB: &str = "log";
const PATIENCE: Duration = Duration::from_secs(10);
/// Before the nodes are listed again.
const COPIES_AT_ONCE: usize = 16;

type Listings = BTreeMap<NodeId, Vec<Segment>>;

impl Engine {
    /// Does a bounded part, for the records that `settled` had. Later ones may still be on their way to a holder.
    /// Returns whether there is more to do at once.
    pub(crate) async fn keep_log(&self, settled: &LogState) -> Result<bool> {
        let (catalog, board, view) = (&self.0.catalog, &self.0.log, self.0.pool.view());
        let mut listings = board.listings.lock().await;
        let manifest = catalog.announced_snapshot::<Manifest>().await?;
        let listed = self.list_logs(&view, &mut listings).await;
        let Some(manifest) = manifest.filter(|_| !self.0.pool.view().is_old_copy) else { return Ok(false) };
        if catalog.safeguards().await?.hold().is_none() {
            join_all(listed.iter().map(|member| self.trim(member, &manifest, &view, &listings[&member.id])))
                .await;
        }
        let audience = self.log_audience(&view);
        let is_on =
            matches!(audience.reach(), Reach::Ready { .. }) && manifest.anchors(settled, &view.cluster);
        let Some(mark) = manifest.log.filter(|_| is_on) else {
            board.is_thin.store(false, Ordering::Relaxed);
            return Ok(false);
        };
        let shelf = |member: &Arc<Member>| {
            Some(Shelf::new(member.id, member.store().ok()?, view.cluster.epoch, listings.get(&member.id)?))
        };
        let readable: Vec<_> = listed.iter().filter_map(shelf).collect();
        let mut history = plan(mark, &held(&readable));
        *board.hole_after.lock() = (history.reaches < settled.last.sequence).then_some(manifest.id);
        for Stretch { records, .. } in &mut history.stretches {
            records.end = records.end.min(settled.last.sequence + 1);
        }
        history.stretches.retain(|stretch| !stretch.records.is_empty());

        // A node that is only away for now still counts, so that a restart moves nothing.
        let counts = |member: &&Arc<Member>| {
            let node = member.record();
            node.state == NodeState::Active
                && !node.lost
                && !matches!(member.presence(), Presence::Foreign(_))
        };
        let mut copies = held(&view.members.values().filter(counts).filter_map(shelf).collect::<Vec<_>>());
        let mut offers = audience.offers;
        offers.retain(|offer| listed.iter().any(|member| member.id == offer.node));
        let (mut is_whole, mut has_more) = (false, true);
        for _ in 0..COPIES_AT_ONCE {
            let thin = first_thin(&history.stretches, &copies, HOLDERS.min(offers.len()));
            is_whole = thin.is_none();
            let copied = match thin {
                Some(thin) => self.copy_records(&view, &readable, &offers, thin, &manifest).await?,
                None => None,
            };
            has_more = copied.is_some();
            match copied {
                Some(shelf) => copies.extend(held(&[shelf])),
                None => break,
            }
        }
        board.is_thin.store(!is_whole, Ordering::Relaxed);
        let wanted = QUORUM.min(view.members.values().filter(|member| member.can_hold_log()).count());
        if history.reaches >= settled.last.sequence
            && first_thin(&history.stretches, &copies, wanted).is_none()
        {
            listed.iter().for_each(|member| member.has_rejoined_log.store(true, Ordering::Relaxed));
        }
        Ok(has_more)
    }

    /// Gives the records of a node that is leaving their copies elsewhere, as far as that can be done now.
    pub(crate) async fn secure_log(&self) -> Result<()> {
        if let Some(state) = self.0.catalog.log_state().await? {
            while self.keep_log(&state).await? {}
        }
        Ok(())
    }

    /// Returns the nodes that answered.
    async fn list_logs(&self, view: &View, listings: &mut Listings) -> Vec<Arc<Member>> {
        listings.retain(|node, _| view.members.contains_key(node));
        let ours = view.up().filter(|member| member.can_hold_log() && member.epoch() == view.cluster.epoch);
        let answers = ours.map(async |member| {
            let listed = within(PATIENCE, self.vet_log(member)).await;
            Some((member.clone(), listed.ok()??))
        });
        let answers = join_all(answers).await.into_iter().flatten();
        answers.map(|(member, segments)| (listings.insert(member.id, segments), member).1).collect()
    }

    /// The log is kept from the older of the two snapshots on, in case the newer cannot be read.
    async fn trim(&self, member: &Member, manifest: &Manifest, view: &View, segments: &[Segment]) {
        let is_covered = |Segment { name, end, .. }: &&Segment| {
            manifest.kept().all(|kept| match kept.log {
                _ if kept.epoch != name.epoch => {
                    kept.epoch > name.epoch && manifest.epoch == view.cluster.epoch
                }
                mark => mark.is_some_and(|mark| *end <= mark.sequence + 1),
            })
        };
        let covered: Vec<_> = segments.iter().filter(is_covered).copied().collect();
        if !covered.is_empty() && self.0.board.setbacks.allow(LOG_JOB, member) {
            let trim = within(PATIENCE, async { member.store()?.trim_log(&covered).await });
            self.0.board.setbacks.note(LOG_JOB, member, trim.await);
        }
    }

    /// Copies some of the records to one more node, and returns the new segment. `None` if that cannot be done now.
    async fn copy_records(
        &self,
        view: &View,
        readable: &[Shelf],
        offers: &[Offer],
        Thin { stretch, nodes }: Thin,
        manifest: &Manifest,
    ) -> Result<Option<Shelf>> {
        let (setbacks, holders) = (&self.0.board.setbacks, self.0.log.holders.lock().clone());
        let zones: Vec<_> = offers.iter().filter(|it| nodes.contains(&it.node)).map(|it| it.zone).collect();
        let lacking = offers.iter().filter(|it| !nodes.contains(&it.node));
        let best = lacking
            .filter(|it| setbacks.allow(LOG_JOB, &view.members[&it.node]))
            .min_by_key(|it| (zones.contains(&it.zone), !holders.contains(&it.node), it.sync_time));
        let Some(member) = best.map(|best| &view.members[&best.node]) else { return Ok(None) };
        let entries = read_some(readable, &stretch).await;
        if entries.is_empty() {
            *self.0.log.hole_after.lock() = Some(manifest.id);
            return Ok(None);
        }
        let stored = entries.iter().filter_map(Entry::encode).collect::<Vec<_>>().concat();
        let (Stretch { term, records }, serial) = (stretch, self.0.rng.lock().random());
        let (epoch, first) = (view.cluster.epoch, records.start);
        let name =
            SegmentName { epoch, term: term.number, parent: term.parent, base: term.base, first, serial };
        let segment = Segment { name, size: stored.len() as u64, end: first + entries.len() as u64 };
        let current = self.0.catalog.log_state().await?.unwrap_or_default().term.number;
        let copied = setbacks.note(LOG_JOB, member, member.append_log(current, name, 0, stored.into()).await);
        Ok(copied.and_then(|()| Some(Shelf::new(member.id, member.store().ok()?, epoch, &[segment]))))
    }
}
