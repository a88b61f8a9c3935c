//! Chooses the nodes and the size of each block of one write.

use std::sync::Arc;

use anabranch_catalog::{Error as CatalogError, NodeId, SizeReason};
use anabranch_config::{STANDARD_TIER, counted};
use anabranch_nodes::block::Shape;
use anabranch_placement::sla::Direction;
use anabranch_placement::{Deal, LEAST_BLOCK, SizeBound, Target, block_size};
use parking_lot::Mutex;

use super::options::{Origin, WriteOptions};
use crate::pool::class::Class;
use crate::pool::member::Member;
use crate::pool::view::View;
use crate::{Engine, Error, Result};

/// A long write deals afresh after this many blocks, since the nodes change.
const BLOCKS_A_DEAL: usize = 128;
/// A snapshot gets the blocks of an object so many times its size. Its note lists them all, and status reads that note.
const SNAPSHOT_SCALE: u64 = 16;

pub(crate) struct Targets {
    engine: Engine,
    pub tier: String,
    pub wanted: usize,
    min_copies: Option<usize>,
    class: Class,
    origin: Origin,
    size: Option<u64>,
    dealt: Mutex<Option<(Deal, usize)>>,
}

/// Where the next block goes, and how large it is.
pub(crate) struct Plan {
    pub nodes: Vec<NodeId>,
    pub size: u64,
    pub formula: u64,
    pub reason: SizeReason,
}

impl Targets {
    pub fn new(engine: &Engine, options: &WriteOptions, class: Class, origin: Origin) -> Result<Self> {
        let tier = options.tier.as_deref().unwrap_or(STANDARD_TIER).to_owned();
        let view = engine.0.pool.view();
        let wanted = view.cluster.replicas_in(&tier).ok_or_else(|| Error::NoSuchTier(tier.clone()))?;
        let targets = Self {
            engine: engine.clone(),
            tier,
            wanted,
            min_copies: view.cluster.min_copies,
            class,
            origin,
            size: options.size,
            dealt: Mutex::new(None),
        };
        if origin != Origin::NearSnapshot {
            return Ok(targets);
        }
        let wanted =
            targets.writable(&view).iter().filter(|member| member.is_sound()).count().clamp(1, wanted);
        // A copy that lagged behind would be made up for by repair, on any node.
        Ok(Self { wanted, min_copies: Some(wanted), ..targets })
    }

    fn writable(&self, view: &View) -> Vec<Arc<Member>> {
        let mut members = view.writable(&self.tier);
        members.retain(|member| self.origin != Origin::NearSnapshot || !member.is_metered());
        members
    }

    /// A majority, or what the operator has chosen. A lower choice holds only while a majority is away.
    pub fn quorum(&self) -> usize {
        let majority = self.wanted / 2 + 1;
        match self.min_copies {
            None => majority,
            Some(least) => {
                let mut members = self.writable(&self.engine.0.pool.view());
                members.retain(|member| member.is_sound());
                majority.min(members.len()).max(least).min(self.wanted)
            }
        }
    }

    /// `scale` is the least size of the whole object, and `rest` what is still to come of this write.
    pub fn plan(&self, scale: u64, rest: Option<u64>) -> Result<Plan> {
        let view = self.engine.0.pool.view();
        let least = stored(rest.unwrap_or(LEAST_BLOCK).min(LEAST_BLOCK));
        let mut dealt = self.dealt.lock();
        let usable = |nodes: &Vec<NodeId>| {
            nodes.len() == self.wanted
                && nodes.iter().all(|node| {
                    view.members
                        .get(node)
                        .is_some_and(|member| member.is_sound() && self.room(member) >= least)
                })
        };
        let going_on = dealt.as_mut().filter(|(_, blocks)| *blocks < BLOCKS_A_DEAL).map(|(deal, blocks)| {
            *blocks += 1;
            deal.next(&mut *self.engine.0.rng.lock())
        });
        let nodes = match going_on.filter(usable) {
            Some(nodes) => nodes,
            None => dealt.insert((self.deal(&view, least)?, 1)).0.next(&mut *self.engine.0.rng.lock()),
        };
        let costs = nodes.iter().filter_map(|node| view.members.get(node)).map(|member| {
            let writes = member.estimate(Direction::Write);
            let rate = member.meter(Direction::Write).lock().steady_rate();
            Target { latency: writes.latency, rate, in_flight: writes.in_flight }
        });
        let scale = if self.origin.is_snapshot() { scale.saturating_mul(SNAPSHOT_SCALE) } else { scale };
        let size = block_size(&costs.collect::<Vec<_>>(), Some(scale));
        let reason = match size.bound {
            SizeBound::Formula => SizeReason::Formula,
            SizeBound::Floor => SizeReason::Floor,
            SizeBound::ObjectFloor => SizeReason::ObjectFloor,
            SizeBound::Ceiling => SizeReason::Ceiling,
        };
        Ok(Plan { nodes, size: size.bytes, formula: size.formula, reason })
    }

    /// The next best node for a block that `holders` have or are getting. Failing that, any node that has room
    /// and was not `tried`, even one that seemed to be away.
    pub fn replacement(
        &self,
        holders: &[NodeId],
        tried: &[NodeId],
        bytes: u64,
        desperate: bool,
    ) -> Option<Arc<Member>> {
        let mut open = self.writable(&self.engine.0.pool.view());
        open.retain(|member| {
            !tried.contains(&member.id) && self.room(member) >= bytes && (desperate || member.is_sound())
        });
        let dealt = self.dealt.lock().as_ref().and_then(|(deal, _)| deal.replacement(holders, tried));
        open.iter().max_by_key(|member| (member.is_sound(), Some(member.id) == dealt)).cloned()
    }

    pub fn room(&self, member: &Member) -> u64 {
        if self.origin.is_snapshot() { member.space().free } else { member.space().for_clients() }
    }

    fn deal(&self, view: &View, least: u64) -> Result<Deal> {
        let mut members = self.writable(view);
        let reachable = members.len();
        members.retain(|member| self.room(member) >= least);
        if members.len() < self.quorum() {
            return Err(if reachable >= self.quorum() { Error::Full } else { self.too_few(reachable) });
        }
        // A node that seemed to be away is worth a try if the write would fail without it.
        if members.iter().filter(|member| member.is_sound()).count() >= self.quorum() {
            members.retain(|member| member.is_sound());
        }
        let bytes = self.size.unwrap_or(LEAST_BLOCK);
        let steered = self.engine.narrow(self.class, Direction::Write, bytes, &members, self.wanted);
        if let Some(steered) = steered.filter(|steered| steered.len() >= self.wanted) {
            members.retain(|member| steered.contains(&member.id));
        }
        let candidates: Vec<_> = members.iter().map(|member| member.candidate(self.room(member))).collect();
        let single_block = self.size.is_some_and(|size| size <= LEAST_BLOCK);
        let gateway_rate = self.engine.0.tuning.link_rate.map(|rate| rate as f64);
        Ok(Deal::new(&candidates, self.wanted, gateway_rate, single_block, &mut *self.engine.0.rng.lock()))
    }

    pub fn too_few(&self, reached: usize) -> Error {
        Error::Unavailable(format!(
            "a write needs {} of the tier {}, and only {reached} can take it",
            counted(self.quorum(), "node", "nodes"),
            self.tier
        ))
    }
}

fn stored(length: u64) -> u64 {
    Shape { length, encrypted: true }.stored_length()
}

impl Engine {
    /// Fails as a write to the standard tier would.
    pub async fn ready(&self) -> Result<()> {
        if let Some(reason) = self.0.catalog.halted() {
            return Err(CatalogError::Halted(reason.into()).into());
        }
        let targets = Targets::new(self, &WriteOptions::default(), Class::DEFAULT, Origin::Client)?;
        targets.plan(0, None)?;
        let members = targets.writable(&self.0.pool.view());
        let up = members.iter().filter(|it| it.is_up() && targets.room(it) >= stored(LEAST_BLOCK)).count();
        if up < targets.quorum() {
            return Err(targets.too_few(up));
        }
        Ok(self.0.catalog.check_writable().await?)
    }
}
