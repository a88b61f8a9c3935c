//! Has each node verify its own replicas.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use anabranch_catalog::{Catalog, Holding, Replica, ReplicaState};
use anabranch_nodes::{ReplicaName, StoreError};
use anabranch_placement::{IntervalPolicy, Slowness};
use async_trait::async_trait;
use tokio::time::Instant;

use super::copy::Verdict;
use super::pass::{Cursor, Paged, Walk};
use crate::pool::member::Member;
use crate::state::progress::ProgressUnit;
use crate::{Engine, Result};

const PAGE: usize = 128;
/// A page ends early after this long, so that the rests between pages come often.
const PAGE_TIME: Duration = Duration::from_millis(200);
/// The bytes that are read in the order of the disk.
const GROUP: u64 = 32 << 20;

pub(crate) struct Scrub;

#[async_trait]
impl Walk for Scrub {
    const NAME: &'static str = "scrub";
    const DESCRIPTION: &'static str = "Has each node verify every frame that it holds";
    const UNIT: ProgressUnit = ProgressUnit::Bytes;

    fn policy(metered: bool) -> IntervalPolicy {
        let (shortest, longest) = if metered { (90, 365) } else { (1, 30) };
        let (shortest, longest) = (Duration::from_hours(24 * shortest), Duration::from_hours(24 * longest));
        IntervalPolicy { shortest, longest, slow: Duration::from_secs(1), slowness: Slowness::Lengthens }
    }

    async fn page(
        engine: &Engine,
        catalog: &Catalog,
        member: &Arc<Member>,
        after: Cursor,
    ) -> Result<Result<Paged, StoreError>> {
        let holdings = catalog.holdings(member.id, after, PAGE).await?;
        let (started, mut paged) =
            (Instant::now(), Paged { next: None, errors: 0, covered: 0, took: Duration::ZERO });
        let mut done = 0;
        for group in in_disk_order(member, after, holdings).await {
            let last = group.iter().map(|holding| (holding.block, holding.generation)).max();
            let bytes: u64 = group.iter().map(|holding| holding.length).sum();
            done += group.len() as u32;
            for holding in group.into_iter().filter(|holding| holding.state == ReplicaState::Present) {
                let replica = Replica {
                    node: member.id,
                    generation: holding.generation,
                    state: holding.state,
                    spare: false,
                };
                match engine.examine(catalog, holding.block, replica).await? {
                    Verdict::Unknown if !member.is_sound() => {
                        let unread =
                            || StoreError::Unavailable(format!("it could not read block {}", holding.block));
                        return Ok(paged.next.is_some().then_some(paged).ok_or_else(unread));
                    }
                    verdict => paged.errors += u32::from(verdict == Verdict::Damaged),
                }
                engine.0.counts.scrubbed_bytes.add(holding.length);
            }
            (paged.next, paged.took) = (last, started.elapsed() / done);
            paged.covered += bytes;
            if started.elapsed() >= PAGE_TIME {
                break;
            }
        }
        Ok(Ok(paged))
    }
}

/// Cuts replicas that are in name order into groups, after any of which a page may end. On a spinning disk a group is
/// sorted as it lies there.
async fn in_disk_order(
    member: &Member,
    (block, generation): Cursor,
    holdings: Vec<Holding>,
) -> Vec<Vec<Holding>> {
    let mut positions = HashMap::new();
    if member.status().spins {
        let list = async { member.store()?.list(Some(ReplicaName { block, generation }), PAGE).await };
        let listed = member.call(list).await.unwrap_or_default();
        positions.extend(listed.iter().filter_map(|listed| Some((listed.replica, listed.position?))));
    }
    let most = if positions.is_empty() { 0 } else { GROUP };
    let mut groups = Vec::<Vec<Holding>>::new();
    for holding in holdings {
        match groups.last_mut().filter(|group| group.iter().map(|held| held.length).sum::<u64>() < most) {
            Some(group) => group.push(holding),
            None => groups.push(vec![holding]),
        }
    }
    let position =
        |held: &Holding| positions.get(&ReplicaName { block: held.block, generation: held.generation });
    groups.iter_mut().for_each(|group| group.sort_by_key(position));
    groups
}
