//! Gets one block to a quorum of nodes. Slower copies follow in the background, or are left to repair.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use anabranch_catalog::{Block, NodeId, Replica, ReplicaState};
use anabranch_nodes::{ReplicaName, StoreError};
use anabranch_placement::sla::Direction;
use bytes::Bytes;
use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout, timeout_at};

use super::placed::Placed;
use super::targets::Targets;
use crate::pool::class::Class;
use crate::pool::member::Member;
use crate::state::memory::Reservation;
use crate::{Engine, Error, Result};

/// A node that is behind by so many bytes, and so many blocks, is sent no more; repair copies to it later.
const STRAGGLER_BYTES: u64 = 12 << 20;
const STRAGGLER_BLOCKS: u64 = 3;
const STRAGGLER_PATIENCE: Duration = Duration::from_secs(20);
/// With this much left to repair, writers wait for every copy.
pub(crate) const OWED_LIMIT: u64 = 8 << 30;
/// A quorum is overdue after this many times its predicted time, and the patience below.
const STALL_FACTOR: u32 = 3;
const STALL_PATIENCE: Duration = Duration::from_millis(100);
/// Copies that land this soon after the quorum are recorded with it, which saves a transaction.
const LINGER: Duration = Duration::from_millis(3);

pub(crate) struct Spread {
    engine: Engine,
    targets: Arc<Targets>,
    block: Block,
    stored: Bytes,
    class: Class,
    puts: FuturesUnordered<BoxFuture<'static, (NodeId, Result<(), StoreError>)>>,
    sending: Vec<Arc<Member>>,
    /// Targets that are too far behind, and are sent nothing unless the quorum needs them.
    deferred: Vec<Arc<Member>>,
    landed: Vec<NodeId>,
    tried: Vec<NodeId>,
    only_full: bool,
}

impl Spread {
    pub fn new(engine: Engine, targets: Arc<Targets>, block: Block, stored: Bytes, class: Class) -> Self {
        let (puts, sending, deferred, landed, tried) = Default::default();
        Self {
            engine,
            targets,
            block,
            stored,
            class,
            puts,
            sending,
            deferred,
            landed,
            tried,
            only_full: true,
        }
    }

    pub async fn run(mut self, nodes: Vec<NodeId>, memory: Reservation) -> Result<Placed> {
        let started = Instant::now();
        let throttled = self.engine.0.control.owed.load(Ordering::Relaxed) > OWED_LIMIT;
        self.send_to(&nodes, throttled);
        let mut overdue = self.overdue();
        while self.landed.len() < self.targets.quorum() {
            self.make_up(self.targets.quorum(), true);
            match timeout_at(overdue, self.puts.next()).await {
                Ok(Some(outcome)) => {
                    if !self.ended(outcome) {
                        self.make_up(self.targets.wanted - self.deferred.len(), false);
                    }
                }
                Ok(None) if self.only_full => return Err(Error::Full),
                Ok(None) => return Err(self.targets.too_few(self.landed.len())),
                Err(_) => {
                    self.make_up(self.landed.len() + self.sending.len() + 1, true);
                    overdue = self.overdue().max(Instant::now() + started.elapsed() / 2);
                }
            }
        }
        let keeps_up =
            self.sending.iter().all(|member| member.straggling.load(Ordering::Relaxed) < 4 * self.bytes());
        if throttled || keeps_up {
            let patience = if throttled { STRAGGLER_PATIENCE } else { LINGER.min(started.elapsed() / 2) };
            let _ = timeout(patience, self.finish()).await;
        }
        Ok(self.placed(memory))
    }

    fn bytes(&self) -> u64 {
        self.stored.len() as u64
    }

    fn send_to(&mut self, nodes: &[NodeId], throttled: bool) {
        let view = self.engine.0.pool.view();
        self.tried.extend(nodes);
        let members = nodes.iter().filter_map(|node| view.members.get(node));
        let most_behind = STRAGGLER_BYTES.max(STRAGGLER_BLOCKS * self.bytes());
        let (behind, ready): (Vec<_>, Vec<_>) = members
            .filter(|member| self.targets.room(member) >= self.bytes())
            .partition(|member| !throttled && member.straggling.load(Ordering::Relaxed) >= most_behind);
        ready.into_iter().for_each(|member| self.send(member.clone()));
        self.make_up(self.targets.wanted, false);
        let lacking = self.targets.wanted.saturating_sub(self.sending.len());
        self.deferred = behind.into_iter().take(lacking).cloned().collect();
    }

    fn send(&mut self, member: Arc<Member>) {
        let (node, name) = (member.id, ReplicaName { block: self.block.id, generation: 0 });
        self.puts.push(
            member.put(name, self.stored.clone(), self.class).map(move |outcome| (node, outcome)).boxed(),
        );
        self.tried.push(node);
        self.sending.push(member);
    }

    /// Sends to further nodes until `copies` have landed or are on their way, or no node is left.
    fn make_up(&mut self, copies: usize, desperate: bool) {
        while self.landed.len() + self.sending.len() < copies {
            let holders: Vec<_> =
                self.sending.iter().map(|member| member.id).chain(self.landed.iter().copied()).collect();
            let other = |desperate| self.targets.replacement(&holders, &self.tried, self.bytes(), desperate);
            let (sound, any) = (other(false), other(desperate));
            let Some(member) = sound.or_else(|| self.deferred.pop_if(|_| desperate)).or(any) else { return };
            self.send(member);
        }
    }

    /// Returns whether the copy landed.
    fn ended(&mut self, (node, outcome): (NodeId, Result<(), StoreError>)) -> bool {
        self.sending.retain(|member| member.id != node);
        match &outcome {
            Ok(()) => self.landed.push(node),
            Err(error) => {
                tracing::debug!(node, block = %self.block.id, %error, "a replica was not stored");
                self.only_full &= *error == StoreError::Full;
            }
        }
        outcome.is_ok()
    }

    async fn finish(&mut self) {
        while let Some(outcome) = self.puts.next().await {
            self.ended(outcome);
        }
    }

    fn overdue(&self) -> Instant {
        let cost = |member: &Arc<Member>| member.source(self.class, Direction::Write).cost(self.bytes());
        let mut costs: Vec<_> = self.sending.iter().map(cost).collect();
        costs.sort();
        let lacking = self.targets.quorum().saturating_sub(self.landed.len());
        let predicted = costs.into_iter().take(lacking).next_back().unwrap_or_default();
        Instant::now() + predicted * STALL_FACTOR + STALL_PATIENCE
    }

    fn placed(mut self, memory: Reservation) -> Placed {
        let replica = |node, state| Replica { node, generation: 0, state, spare: false };
        let present = self.landed.drain(..).map(|node| replica(node, ReplicaState::Present));
        let intended = self
            .sending
            .iter()
            .chain(&self.deferred)
            .map(|member| replica(member.id, ReplicaState::Intended));
        let block = Block { replicas: present.chain(intended).collect(), ..self.block.clone() };
        if self.sending.is_empty() && self.deferred.is_empty() {
            return Placed { block, stragglers: None };
        }
        let (done, stragglers) = oneshot::channel();
        let (behind, bytes) = (self.sending.clone(), self.bytes());
        behind.iter().for_each(|member| _ = member.straggling.fetch_add(bytes, Ordering::Relaxed));
        self.engine.clone().follow_up(async move {
            let _ = timeout(STRAGGLER_PATIENCE, self.finish()).await;
            behind.iter().for_each(|member| _ = member.straggling.fetch_sub(bytes, Ordering::Relaxed));
            drop(memory);
            // The write may have failed meanwhile.
            let _ = done.send(self.landed);
        });
        Placed { block, stragglers: Some(stragglers) }
    }
}
