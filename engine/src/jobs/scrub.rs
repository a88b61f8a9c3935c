//! Has each node verify its own replicas.

use std::sync::Arc;
use std::time::Duration;

use anabranch_catalog::{Catalog, Replica, ReplicaState};
use anabranch_nodes::StoreError;
use anabranch_placement::{IntervalPolicy, Slowness};
use async_trait::async_trait;
use tokio::time::Instant;

use super::copy::Verdict;
use super::pass::{Cursor, Paged, Walk};
use crate::pool::member::Member;
use crate::{Engine, Result};

const PAGE: usize = 128;
/// A page ends early after this long, so that the rests between pages come often.
const PAGE_TIME: Duration = Duration::from_millis(200);

pub(crate) struct Scrub;

#[async_trait]
impl Walk for Scrub {
    const NAME: &'static str = "scrub";
    const DESCRIPTION: &'static str = "Has each node verify every frame that it holds";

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
        let (started, holdings) = (Instant::now(), catalog.holdings(member.id, after, PAGE).await?);
        let mut paged = Paged { next: None, errors: 0, took: Duration::ZERO };
        for (done, holding) in (1..).zip(holdings) {
            if holding.state == ReplicaState::Present {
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
            (paged.next, paged.took) = (Some((holding.block, holding.generation)), started.elapsed() / done);
            if started.elapsed() >= PAGE_TIME {
                break;
            }
        }
        Ok(Ok(paged))
    }
}
