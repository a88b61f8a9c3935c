//! Hands out the repairs that are due, reading on in the queue while earlier ones are under way.

use std::collections::{HashMap, HashSet, VecDeque};
use std::time::Duration;

use anabranch_catalog::{BlockId, Catalog, Repair, StripeId};
use tokio::time::{Instant, timeout};

use crate::Result;
use crate::state::memory::{Budget, Reservation};

pub(super) const POLL: Duration = Duration::from_millis(500);
/// What is left of a page is given back after this long, so that a block with fewer copies does not wait for it.
const PAGE_TIME: Duration = Duration::from_secs(10);

pub(super) struct Due<'a> {
    catalog: &'a Catalog,
    page: usize,
    /// If set, only blocks with fewer copies are taken.
    short_of: Option<u64>,
    /// For the buffers of all that are under way.
    memory: Budget,
    waiting: VecDeque<Group>,
    read_at: Instant,
    /// None is handed out twice.
    begun: HashSet<Unit>,
}

/// Repairs that have to follow each other, with the memory that one may need.
struct Group {
    unit: Unit,
    bytes: u64,
    repairs: Vec<Repair>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Unit {
    Block(BlockId),
    Stripe(StripeId),
}

impl<'a> Due<'a> {
    /// `None` if nothing is due.
    pub async fn open(
        catalog: &'a Catalog,
        page: usize,
        short_of: Option<u64>,
        memory: u64,
    ) -> Result<Option<Self>> {
        let (memory, (waiting, begun)) = (Budget::new(memory), Default::default());
        let mut due = Self { catalog, page, short_of, memory, waiting, read_at: Instant::now(), begun };
        due.read_page().await?;
        Ok((!due.waiting.is_empty()).then_some(due))
    }

    /// Repairs to do in turn, which count as under way while the reservation lives. It ends when none is due or under way,
    /// when the job `is_paused`, or when it needs another page and may not go on.
    pub async fn next(
        &mut self,
        is_paused: impl Fn() -> bool,
        goes_on: impl Fn() -> bool,
    ) -> Result<Option<(Vec<Repair>, Reservation)>> {
        loop {
            let is_paused = is_paused();
            if is_paused || self.waiting.is_empty() || self.read_at.elapsed() >= PAGE_TIME {
                let left = std::mem::take(&mut self.waiting);
                self.give_back(left).await?;
                if is_paused || !goes_on() {
                    return Ok(None);
                }
                self.read_page().await?;
            }
            if let Some(Group { unit, bytes, repairs }) = self.waiting.pop_front() {
                self.begun.insert(unit);
                return Ok(Some((repairs, self.memory.wait_for(bytes).await)));
            }
            // All the memory is free once all have ended.
            if timeout(POLL, self.memory.wait_for(u64::MAX)).await.is_ok() {
                return Ok(None);
            }
        }
    }

    async fn read_page(&mut self) -> Result<()> {
        let due = match self.catalog.is_shared() {
            true => self.catalog.claim_repairs(self.page, self.short_of).await?,
            false => self.catalog.due_repairs(self.page).await?,
        };
        let groups = grouped(self.catalog, due).await?.into_iter();
        let (begun, fresh) = groups.partition(|group| self.begun.contains(&group.unit));
        (self.waiting, self.read_at) = (fresh, Instant::now());
        self.give_back(begun).await
    }

    /// Only in a shared catalog are they claimed.
    async fn give_back(&self, groups: VecDeque<Group>) -> Result<()> {
        if self.catalog.is_shared() && !groups.is_empty() {
            self.catalog.return_repairs(groups.into_iter().flat_map(|group| group.repairs).collect()).await?;
        }
        Ok(())
    }
}

async fn grouped(catalog: &Catalog, due: Vec<Repair>) -> Result<Vec<Group>> {
    let blocks = catalog.blocks(due.iter().map(|repair| repair.block).collect()).await?;
    let blocks: HashMap<_, _> = blocks.iter().map(|block| (block.id, block)).collect();
    let (mut groups, mut places) = (Vec::<Group>::new(), HashMap::new());
    for repair in due {
        let (length, stripe) =
            blocks.get(&repair.block).map_or((0, None), |block| (block.length, block.stripe()));
        // A copy is read and put together. A shard is rebuilt from several others.
        let (unit, bytes) = match stripe {
            Some(stripe) => (Unit::Stripe(stripe), 8 * length),
            None => (Unit::Block(repair.block), 2 * length),
        };
        let place = *places.entry(unit).or_insert(groups.len());
        match groups.get_mut(place) {
            Some(group) => group.repairs.push(repair),
            None => groups.push(Group { unit, bytes, repairs: vec![repair] }),
        }
    }
    Ok(groups)
}
