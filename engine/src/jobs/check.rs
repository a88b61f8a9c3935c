//! Holds the catalog against what a node lists: missing replicas are queued for repair, and orphans swept.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anabranch_catalog::{Catalog, Holding, NodeId, ReplicaState, Stray};
use anabranch_nodes::block::Shape;
use anabranch_nodes::{Listed, ReplicaName, StoreError};
use anabranch_placement::{IntervalPolicy, Slowness};
use async_trait::async_trait;
use serde_json::json;
use tokio::time::Instant;

use super::pass::{Cursor, Paged, Walk};
use crate::pool::member::Member;
use crate::state::progress::ProgressUnit;
use crate::{Engine, Result};

const PAGE: usize = 1000;
/// How many nodes are listed from end to end at one time. Each has a page in memory, and a write in the catalog's queue.
pub(crate) const LISTED_AT_ONCE: usize = 32;
/// The horizon trails the present by this many grace periods. A write registers its blocks within one.
const HORIZON_GRACES: u32 = 10;
const LEAST_HORIZON: Duration = Duration::from_secs(10);

pub(crate) struct Check;

/// Where the catalog and a node disagree.
pub(crate) struct Compared {
    /// `None` at the end.
    pub next: Option<Cursor>,
    /// Recorded as present, but missing or of another size.
    pub faults: Vec<(ReplicaName, StoreError)>,
    pub strays: Vec<Stray>,
    /// How many of the catalog's replicas were compared.
    covered: u64,
    /// How long the listing took.
    took: Duration,
}

#[async_trait]
impl Walk for Check {
    const NAME: &'static str = "check";
    const DESCRIPTION: &'static str = "Holds the catalog against what each node lists, and sweeps orphans";
    const UNIT: ProgressUnit = ProgressUnit::Replicas;

    fn policy(metered: bool) -> IntervalPolicy {
        let (shortest, longest) = if metered { (24 * 60, 7 * 24 * 60) } else { (30, 24 * 60) };
        let (shortest, longest) = (Duration::from_mins(shortest), Duration::from_mins(longest));
        IntervalPolicy { shortest, longest, slow: Duration::from_secs(5), slowness: Slowness::Shortens }
    }

    async fn page(
        engine: &Engine,
        catalog: &Catalog,
        member: &Arc<Member>,
        after: Cursor,
    ) -> Result<Result<Paged, StoreError>> {
        if after == Cursor::default() {
            let trail = (catalog.grace() * HORIZON_GRACES).max(LEAST_HORIZON);
            catalog.advance_horizon(catalog.block_time() - trail).await?;
        }
        let list = |from, limit| async move { member.call(member.store()?.list(from, limit)).await };
        let Compared { next, faults, strays, covered, took } =
            match compare_page(catalog, member.id, after, list).await? {
                Ok(compared) => compared,
                Err(error) => return Ok(Err(error)),
            };
        let mut errors = 0;
        for (name, fault) in faults {
            errors += u32::from(engine.condemn(catalog, member, name.block, name.generation, &fault).await?);
        }
        if !strays.is_empty() {
            // They may be another catalog's, which the node's progress would show.
            if let Err(error) = engine.look_at_progress(member).await {
                return Ok(Err(error));
            }
            let swept = catalog.sweep(member.id, strays).await?;
            if swept != Default::default() {
                let (node, removed, adopted, quarantined) =
                    (member.name(), swept.removed, swept.adopted, swept.quarantined);
                let summary = format!(
                    "Of replicas on node {node} that the catalog did not know, {removed} are deleted, \
                     {adopted} adopted and {quarantined} quarantined"
                );
                engine.decided(Self::NAME, summary, json!({ "node": node }));
            }
        }
        Ok(Ok(Paged { next, errors, covered, took }))
    }
}

/// Holds the next replicas that the catalog has for a node against those that it will `list`.
/// The inner error is the node's.
pub(crate) async fn compare_page<F: Future<Output = Result<Vec<Listed>, StoreError>>>(
    catalog: &Catalog,
    node: NodeId,
    after: Cursor,
    list: impl FnOnce(Option<ReplicaName>, usize) -> F,
) -> Result<Result<Compared, StoreError>> {
    // The catalog comes first: what it has as present was on the node before the listing began.
    let mut recorded = catalog.holdings(node, after, PAGE).await?;
    let from = (after != Cursor::default()).then_some(ReplicaName { block: after.0, generation: after.1 });
    let asked = Instant::now();
    let listed = match list(from, PAGE).await {
        Ok(listed) => listed,
        Err(error) => return Ok(Err(error)),
    };
    let took = asked.elapsed();
    let mut listed: BTreeMap<Cursor, u64> =
        listed.iter().map(|entry| ((entry.replica.block, entry.replica.generation), entry.size)).collect();
    let place = |holding: &Holding| (holding.block, holding.generation);
    let ends = [recorded.get(PAGE - 1).map(place), listed.keys().nth(PAGE - 1).copied()];
    let next = ends.into_iter().flatten().min();
    recorded.retain(|holding| next.is_none_or(|end| place(holding) <= end));
    listed.retain(|name, _| next.is_none_or(|end| *name <= end));

    let covered = recorded.len() as u64;
    let (mut faults, mut unsettled, mut found) = (Vec::new(), Vec::new(), Vec::new());
    for holding in recorded {
        let expected = Shape { length: holding.length, encrypted: holding.encrypted }.stored_length();
        let name = ReplicaName { block: holding.block, generation: holding.generation };
        match (holding.state, listed.remove(&place(&holding))) {
            (ReplicaState::Present, Some(size)) if size == expected => {}
            (ReplicaState::Present, Some(size)) => {
                faults.push((name, StoreError::Damaged(format!("it has {size} bytes, not {expected}"))));
            }
            (ReplicaState::Present, None) => faults.push((name, StoreError::Missing)),
            // It may have been put back, while its repair is put off for want of a copy.
            (ReplicaState::Damaged, Some(size)) if size == expected => found.push(holding.block),
            _ => unsettled.push(holding.block),
        }
    }
    if !unsettled.is_empty() {
        catalog.watch_blocks(unsettled).await?;
    }
    if !found.is_empty() {
        catalog.queue_repairs(found).await?;
    }
    let strays = listed.into_iter().map(|((block, generation), size)| Stray { block, generation, size });
    Ok(Ok(Compared { next, faults, strays: strays.collect(), covered, took }))
}

impl Engine {
    /// Lists a node from end to end while the catalog is adopting what it holds, and then ends that.
    pub(crate) async fn adopt(&self, catalog: &Catalog, member: &Arc<Member>) -> Result<()> {
        let (mut after, setbacks) = (Some(Cursor::default()), &self.0.board.setbacks);
        if !setbacks.allow(Check::NAME, member) {
            return Ok(());
        }
        while let Some(cursor) = after {
            let paged = Check::page(self, catalog, member, cursor).await?;
            let Some(paged) = setbacks.note(Check::NAME, member, paged) else { return Ok(()) };
            after = paged.next;
        }
        let id = member.id;
        let done = catalog.change_nodes(move |nodes| {
            nodes.iter_mut().filter(|node| node.id == id).for_each(|node| node.adopting = false);
            Ok(())
        });
        done.await?;
        self.refresh().await.map(drop)
    }
}
