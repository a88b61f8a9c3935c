//! Which of a block's replicas count, and making those that it lacks.

use std::collections::BTreeSet;
use std::sync::Arc;

use anabranch_catalog::{Block, Catalog, NodeState, Replica, ReplicaState};
use anabranch_placement::rebalance::Destinations;

use super::copy::Gathered;
use crate::pool::class::Class;
use crate::pool::member::Member;
use crate::pool::transfer::shape_of;
use crate::pool::view::View;
use crate::{Engine, Error, Result};

pub(crate) const REPAIR: &str = "repair";

/// A block's replicas, by what is to become of them.
pub(crate) struct Sorted {
    /// Present on distinct nodes that count, spread over zones, and no more than the replica count.
    pub keepers: Vec<Replica>,
    /// All others, but for spares that were made for speed and those on a lost node.
    pub going: Vec<Replica>,
    /// If there are enough keepers, but some share a zone: the zones that have none.
    pub unused_zones: BTreeSet<u32>,
}

/// A block that has enough replicas.
pub(crate) struct Filled {
    pub sorted: Sorted,
    /// Those that were just made.
    pub fresh: Vec<Replica>,
    /// Whether a node has refused one on the way.
    pub was_refused: bool,
}

/// Makes replicas until the block has `wanted`, in as many zones as it can.
pub(crate) async fn fill_up(
    engine: &Engine,
    catalog: &Catalog,
    block: &mut Block,
    wanted: usize,
) -> Result<Filled> {
    let (view, mut fresh) = (engine.0.pool.view(), Vec::new());
    let mut sorted = Sorted::new(block, &view, wanted);
    let class = if sorted.keepers.len() <= 1 { Class::DEFAULT } else { Class::BACKGROUND };
    let (mut gathered, mut failure) = (None, None);
    let mut nodes = engine.node_loads(&view, &block.tier);
    let setbacks = &engine.0.board.setbacks;
    let is_resting = |node| view.members.get(&node).is_some_and(|member| !setbacks.allow(REPAIR, member));
    if nodes.extract_if(.., |node| is_resting(node.node)).count() > 0 {
        failure = Some(Error::Unavailable("a node has just refused a copy".into()));
    }
    while sorted.keepers.len() < wanted || !sorted.unused_zones.is_empty() {
        let holders: Vec<_> = sorted.keepers.iter().map(|keeper| keeper.node).collect();
        if !sorted.unused_zones.is_empty() {
            nodes.retain(|node| sorted.unused_zones.contains(&node.zone));
        }
        let load = engine
            .0
            .control
            .heat
            .lock()
            .blocks
            .heat(&block.id, engine.now().since_epoch())
            .map_or(0.0, |heat| heat.load);
        let size = shape_of(block).stored_length();
        let choose =
            |arriving| Destinations::new(&nodes).with_arriving(arriving).choose(size, load, &holders);
        let arriving = engine.0.board.send_copy(choose);
        let Some(to) = arriving.as_ref().and_then(|arriving| view.members.get(&arriving.1)) else {
            if sorted.keepers.len() >= wanted {
                break;
            }
            return Err(failure.unwrap_or(Error::Full));
        };
        let gathered = match &gathered {
            Some(gathered) => gathered,
            None => gathered.insert(gather(engine, &view, block, class).await?),
        };
        match engine.replicate(catalog, block, gathered, to, false, class).await {
            Ok(made) => {
                setbacks.note(REPAIR, to, Ok::<_, Error>(()));
                engine.0.counts.repaired_bytes.add(block.length);
                fresh.push(made);
                block.replicas.push(made);
                sorted = Sorted::new(block, &view, wanted);
                // A node that has ceased to count meanwhile would be chosen again and again.
                nodes.retain(|node| node.node != made.node || sorted.keepers.contains(&made));
            }
            Err(error @ Error::Catalog(_)) => return Err(error),
            Err(error) => {
                setbacks.note_copy::<()>(REPAIR, to, Err(&error));
                nodes.retain(|node| node.node != to.id);
                failure = Some(error);
            }
        }
    }
    Ok(Filled { sorted, fresh, was_refused: failure.is_some() })
}

/// Reads a block, unless every node that is up and has it has just failed to give one.
async fn gather(engine: &Engine, view: &View, block: &Block, class: Class) -> Result<Gathered> {
    let setbacks = &engine.0.board.setbacks;
    let has_it = |member: &&Arc<Member>| {
        block
            .replicas
            .iter()
            .any(|replica| replica.node == member.id && replica.state == ReplicaState::Present)
    };
    let holders: Vec<_> = view.up().filter(has_it).collect();
    if !holders.is_empty() && !holders.iter().any(|member| setbacks.allow(REPAIR, member)) {
        return Err(Error::Unavailable("its nodes have just refused a read".into()));
    }
    engine.gather(block, class).await.inspect_err(|error| {
        for member in holders.iter().filter(|_| matches!(error, Error::Unavailable(_))) {
            setbacks.note(REPAIR, member, Err::<(), _>(error));
        }
    })
}

impl Sorted {
    pub fn new(block: &Block, view: &View, wanted: usize) -> Self {
        let (mut sound, mut going) = (Vec::new(), Vec::new());
        for replica in &block.replicas {
            let (member, is_present) =
                (view.members.get(&replica.node), replica.state == ReplicaState::Present);
            match member {
                Some(member) if is_present && member.counts_for(&block.tier) => {
                    sound.push((*replica, member))
                }
                // It is of use if the node returns before other copies fail, and is dropped as surplus then.
                Some(member)
                    if is_present && member.record().lost && member.record().state == NodeState::Active => {}
                // A snapshot has spares in any tier.
                Some(member) if is_present && replica.spare && member.counts_for(&member.record().tier) => {}
                _ => going.push(*replica),
            }
        }
        sound.sort_by_cached_key(|(replica, member)| {
            (replica.spare, !member.is_up(), std::cmp::Reverse(member.space().free))
        });
        let (mut keepers, mut spares, mut zones) =
            (Vec::<Replica>::new(), Vec::<Replica>::new(), BTreeSet::new());
        let (first_in_zone, others): (Vec<_>, Vec<_>) =
            sound.into_iter().partition(|(_, member)| zones.insert(member.zone()));
        for (replica, _) in first_in_zone.into_iter().chain(others) {
            let is_twin = keepers.iter().chain(&spares).any(|other| other.node == replica.node);
            match (is_twin, keepers.len() < wanted, replica.spare) {
                (false, true, _) => keepers.push(replica),
                (false, false, true) => spares.push(replica),
                _ => going.push(replica),
            }
        }
        let is_crowded = keepers.len() >= wanted && zones.len() < wanted;
        let unused_zones = if is_crowded { &view.zones(&block.tier) - &zones } else { BTreeSet::new() };
        Self { keepers, going, unused_zones }
    }
}
