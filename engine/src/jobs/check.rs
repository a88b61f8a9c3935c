//! Holds the catalog against what a node lists: missing replicas are queued for repair, and orphans swept.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anabranch_catalog::{Catalog, Holding, ReplicaState, Stray};
use anabranch_nodes::block::Shape;
use anabranch_nodes::{ReplicaName, StoreError};
use anabranch_placement::{IntervalPolicy, Slowness};
use async_trait::async_trait;
use serde_json::json;
use tokio::time::Instant;

use super::pass::{Cursor, Paged, Walk};
use crate::pool::Member;
use crate::{Engine, Result};

const PAGE: usize = 1000;
/// The horizon trails the present by this many grace periods. A write registers its blocks within one.
const HORIZON_GRACES: u32 = 10;
const LEAST_HORIZON: Duration = Duration::from_secs(10);

pub(crate) struct Check;

#[async_trait]
impl Walk for Check {
    const NAME: &'static str = "check";
    const DESCRIPTION: &'static str = "Holds the catalog against what each node lists, and sweeps orphans";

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
    ) -> Result<Option<Paged>> {
        let is_first = after == Cursor::default();
        if is_first {
            catalog
                .advance_horizon(engine.now() - (catalog.grace() * HORIZON_GRACES).max(LEAST_HORIZON))
                .await?;
        }
        // The catalog comes first: what it has as present was on the node before the listing began.
        let mut recorded = catalog.holdings(member.id, after, PAGE).await?;
        let (asked, from) =
            (Instant::now(), (!is_first).then_some(ReplicaName { block: after.0, generation: after.1 }));
        let Ok(listed) = async { member.call(member.store()?.list(from, PAGE)).await }.await else {
            return Ok(None);
        };
        let took = asked.elapsed();
        let mut listed: BTreeMap<Cursor, u64> = listed
            .iter()
            .map(|entry| ((entry.replica.block, entry.replica.generation), entry.size))
            .collect();
        let place = |holding: &Holding| (holding.block, holding.generation);
        let ends = [recorded.get(PAGE - 1).map(place), listed.keys().nth(PAGE - 1).copied()];
        let next = ends.into_iter().flatten().min();
        recorded.retain(|holding| next.is_none_or(|end| place(holding) <= end));
        listed.retain(|name, _| next.is_none_or(|end| *name <= end));

        let (mut errors, mut unsettled) = (0, Vec::new());
        for holding in recorded {
            let expected = Shape { length: holding.length, encrypted: holding.encrypted }.stored_length();
            let fault = match (holding.state, listed.remove(&place(&holding))) {
                (ReplicaState::Present, Some(size)) if size == expected => continue,
                (ReplicaState::Present, Some(size)) => {
                    StoreError::Damaged(format!("it has {size} bytes, not {expected}"))
                }
                (ReplicaState::Present, None) => StoreError::Missing,
                _ => {
                    unsettled.push(holding.block);
                    continue;
                }
            };
            errors +=
                u32::from(engine.condemn(catalog, member, holding.block, holding.generation, &fault).await?);
        }
        if !unsettled.is_empty() {
            catalog.watch_blocks(unsettled).await?;
        }
        if !listed.is_empty() {
            let strays =
                listed.into_iter().map(|((block, generation), size)| Stray { block, generation, size });
            let swept = catalog.sweep(member.id, strays.collect()).await?;
            if swept != Default::default() {
                let (node, removed, adopted, quarantined) =
                    (member.name(), swept.removed, swept.adopted, swept.quarantined);
                let summary = format!(
                    "Of replicas on node {node} that the catalog did not know, {removed} are deleted, {adopted} adopted and {quarantined} quarantined"
                );
                engine.decided(Self::NAME, summary, json!({ "node": node }));
            }
        }
        Ok(Some(Paged { next, errors, took }))
    }
}

impl Engine {
    /// Lists a node from end to end while the catalog is adopting what it holds, and then ends that.
    pub(crate) async fn adopt(&self, catalog: &Catalog, member: &Arc<Member>) -> Result<bool> {
        let mut after = Some(Cursor::default());
        while let Some(cursor) = after {
            let Some(paged) = Check::page(self, catalog, member, cursor).await? else { return Ok(false) };
            after = paged.next;
        }
        let id = member.id;
        let done = catalog.change_nodes(move |nodes| {
            nodes.iter_mut().filter(|node| node.id == id).for_each(|node| node.adopting = false);
            Ok(())
        });
        done.await?;
        self.refresh().await?;
        Ok(true)
    }
}
