//! The guards on blocks and replicas, leases, keys and the format.

use std::time::Duration;

use anabranch_catalog::{
    AccessKey, Account, Block, BlockId, BucketSettings, Cluster, Error, Extent, Hastening, Layout,
    NewContent, Node, NodeState, Regrouping, Replica, ReplicaState, SizeReason, Stray, Stripes, Timestamp,
};
use futures::future::{join_all, try_join_all};

use crate::{Fixture, fixture, new};

const MINUTE: Duration = Duration::from_secs(60);

pub async fn with_nodes() -> Fixture {
    let fixture = fixture(BucketSettings::default()).await;
    let node = |name: u8| Node {
        name: name.to_string(),
        tier: "STANDARD".into(),
        state: NodeState::Active,
        ..Node::default()
    };
    let add = fixture.catalog.change_nodes(move |nodes| {
        nodes.extend((1..=4).map(node));
        Ok(())
    });
    let nodes = add.await.unwrap();
    let count = Cluster::update(&fixture.catalog, move |cluster| {
        cluster.follow(&nodes);
        Ok(())
    });
    count.await.unwrap();
    fixture
}

fn on(node: i64) -> Replica {
    Replica { node, generation: 0, state: ReplicaState::Present, spare: false }
}

pub fn block(id: BlockId, nodes: &[i64]) -> Block {
    let (tier, replicas) = ("STANDARD".into(), nodes.iter().copied().map(on).collect());
    let (bound, layout) = (SizeReason::Floor, Layout::Replicated);
    Block { id, length: 10, encrypted: false, tier, formula: 0, bound, layout, replicas }
}

impl Fixture {
    pub fn block_id(&self, number: u128) -> BlockId {
        BlockId::from_parts(self.catalog.now().0 as u64, number)
    }

    async fn put_block(&self, key: &str, id: BlockId, nodes: &[i64]) -> Result<(), Error> {
        let content = NewContent::Extents {
            extents: vec![Extent { block: id, skip: 0, length: 10 }],
            fresh: vec![block(id, nodes)],
        };
        self.catalog.put_object(self.bucket, new(key, 10), content).await.map(drop)
    }
}

#[tokio::test]
async fn many_blocks_are_read_whole_and_in_the_order_asked_for() {
    let fixture = with_nodes().await;
    let stored = |number: u128| block(fixture.block_id(number), &[1, 2, 3, 4][number as usize % 5..]);
    fixture.catalog.register_blocks((0..100).map(stored).collect(), fixture.catalog.now()).await.unwrap();
    for count in [0, 1, 2, 64, 65, 200] {
        // Some come twice, and some do not exist.
        let numbers = (0..count).map(|index| index * 37 % 120);
        let ids = numbers.clone().map(|number| fixture.block_id(number)).collect();
        let expected: Vec<_> = numbers.filter(|number| *number < 100).map(stored).collect();
        assert_eq!(fixture.catalog.blocks(ids).await.unwrap(), expected);
    }
}

#[tokio::test]
async fn a_replica_goes_only_beside_enough_recorded_keepers() {
    let fixture = with_nodes().await;
    let (catalog, block) = (&fixture.catalog, fixture.block_id(1));
    fixture.put_block("key", block, &[1, 2, 3]).await.unwrap();
    let drop = async |node, keepers: &[Replica]| {
        catalog.drop_replica(block, on(node), keepers.to_vec()).await.unwrap()
    };
    let intended = catalog.intend_replica(block, 4, false).await.unwrap().unwrap();
    let all = [on(1), on(2), on(3), intended];
    assert!(!drop(1, &all).await);
    catalog.settle_replicas(block, vec![Replica { state: ReplicaState::Present, ..intended }]).await.unwrap();
    assert!(!drop(1, &all[..3]).await);
    // Two that each count on the other's replica.
    let (first, second) = tokio::join!(drop(1, &all), drop(2, &all));
    assert!(first != second);
    assert_eq!(catalog.due_removals(if first { 1 } else { 2 }, 10).await.unwrap().len(), 1);
    assert_eq!(catalog.nodes().await.unwrap().iter().map(|node| node.usage.bytes).sum::<u64>(), 30);
}

#[tokio::test]
async fn a_move_is_on_the_repair_queue_until_its_old_replica_is_dropped() {
    let fixture = with_nodes().await;
    let (catalog, block) = (&fixture.catalog, fixture.block_id(1));
    let queued = async || catalog.backlog().await.unwrap().queued();
    fixture.put_block("key", block, &[1, 2, 3]).await.unwrap();
    let intended = catalog.intend_replica(block, 4, true).await.unwrap().unwrap();
    let moved = Replica { state: ReplicaState::Present, ..intended };
    catalog.settle_replicas(block, vec![moved]).await.unwrap();
    assert_eq!(queued().await, 0);
    catalog.promote_replicas(block, vec![moved]).await.unwrap();
    assert_eq!(queued().await, 1);
    assert!(catalog.drop_replica(block, on(1), vec![on(2), on(3), moved]).await.unwrap());
    assert_eq!(queued().await, 0);
}

#[tokio::test]
async fn a_rebuilt_block_leaves_the_queue_unless_its_lost_node_is_back_or_leaving() {
    let cases = [(true, NodeState::Active, 0), (false, NodeState::Active, 1), (true, NodeState::Draining, 1)];
    for (lost, state, left) in cases {
        let fixture = with_nodes().await;
        let (catalog, block) = (&fixture.catalog, fixture.block_id(1));
        fixture.put_block("key", block, &[1, 2, 3]).await.unwrap();
        let change = catalog.change_nodes(move |nodes| {
            (nodes[0].lost, nodes[0].state) = (lost, state);
            Ok(())
        });
        change.await.unwrap();
        catalog.queue_repairs(vec![block]).await.unwrap();
        let intended = catalog.intend_replica(block, 4, false).await.unwrap().unwrap();
        let rebuilt = Replica { state: ReplicaState::Present, ..intended };
        catalog.settle_replicas(block, vec![rebuilt]).await.unwrap();
        assert_eq!(catalog.backlog().await.unwrap().by_copies, [0, 0, 0, left], "{lost} {state:?}");
    }
}

#[tokio::test]
async fn repairs_come_fewest_copies_first_and_a_new_call_is_not_lost() {
    let fixture = with_nodes().await;
    let (catalog, blocks) = (&fixture.catalog, [1, 2, 3].map(|number| fixture.block_id(number)));
    for (block, nodes) in blocks.iter().zip([&[1, 2][..], &[1, 2, 3], &[1]]) {
        fixture.put_block(&block.to_string(), *block, nodes).await.unwrap();
    }
    let due = catalog.due_repairs(10).await.unwrap();
    assert_eq!(due.iter().map(|repair| repair.block).collect::<Vec<_>>(), [blocks[2], blocks[0]]);
    catalog.queue_repairs(vec![blocks[0]]).await.unwrap();
    for repair in due {
        catalog.finish_repair(repair, None).await.unwrap();
    }
    assert_eq!(catalog.backlog().await.unwrap().by_copies, [0, 0, 1, 0]);
}

#[tokio::test]
async fn a_block_is_collected_after_its_grace_and_its_hold() {
    let fixture = with_nodes().await;
    let (catalog, [first, held]) = (&fixture.catalog, [1, 2].map(|number| fixture.block_id(number)));
    for block in [first, held] {
        fixture.put_block("key", block, &[1, 2, 3]).await.unwrap();
    }
    catalog.hold_blocks(vec![held], catalog.now() + 5 * MINUTE).await.unwrap();
    fixture.put_block("key", fixture.block_id(3), &[1, 2, 3]).await.unwrap();
    for (wait, collected) in [(MINUTE / 2, 0), (MINUTE, 1), (MINUTE, 0), (5 * MINUTE, 1), (60 * MINUTE, 0)] {
        fixture.advance(wait.as_millis() as i64);
        assert_eq!(catalog.collect(10).await.unwrap(), collected);
    }
}

#[tokio::test]
async fn of_a_commit_and_a_sweep_of_its_block_only_one_succeeds() {
    let fixture = with_nodes().await;
    for round in 0..20 {
        let (catalog, block) = (&fixture.catalog, fixture.block_id(round));
        fixture.advance(MINUTE.as_millis() as i64);
        let sweep = async {
            catalog.advance_horizon(catalog.now()).await.unwrap();
            catalog.sweep(1, vec![Stray { block, generation: 0, size: 58 }]).await.unwrap().removed
        };
        let commit = fixture.put_block("key", block, &[1, 2, 3]);
        let (swept, committed) = if round % 2 == 0 {
            tokio::join!(biased; sweep, commit)
        } else {
            let (committed, swept) = tokio::join!(biased; commit, sweep);
            (swept, committed)
        };
        assert!(
            matches!((swept, &committed), (0, Ok(())) | (1, Err(Error::BlocksExpired))),
            "{swept} {committed:?}"
        );
    }
}

#[tokio::test]
async fn a_holder_that_lost_its_lease_cannot_write() {
    let fixture = fixture(BucketSettings::default()).await;
    let claim = async |holder| fixture.catalog.claim("jobs", holder, MINUTE).await.unwrap();
    let paused = fixture.catalog.fenced(claim("first").await.unwrap());
    assert_eq!(claim("second").await, None);
    paused.remember("note", 1).await.unwrap();
    fixture.advance((2 * MINUTE).as_millis() as i64);
    assert!(claim("second").await.is_some());
    assert_eq!(paused.remember("note", 2).await, Err(Error::LeaseLost));
    assert_eq!((claim("first").await, fixture.catalog.value("note").await.unwrap()), (None, Some(1)));
}

#[tokio::test]
async fn the_settings_replace_a_key_but_never_revive_one() {
    let fixture = fixture(BucketSettings::default()).await;
    let catalog = &fixture.catalog;
    let account =
        Account { id: "id".into(), name: "root".into(), email: None, sla: None, created: Timestamp(0) };
    let configure = async |id: &str| {
        let (id, wrapped_secret, created) = (id.into(), vec![1], Timestamp(0));
        let key = AccessKey {
            id,
            account: "id".into(),
            wrapped_secret,
            policy: None,
            sla: None,
            expires: None,
            created,
            configured: true,
            revoked: false,
        };
        catalog.configure_account(account.clone(), key, true).await.unwrap()
    };
    let works = async |id| catalog.key_holder(id).await.unwrap().is_some();
    assert!(configure("old").await && configure("new").await);
    assert_eq!((works("old").await, works("nul\0").await), (false, false));
    catalog.revoke_key("new".into()).await.unwrap();
    assert!(!configure("new").await && !works("new").await);
}

#[tokio::test]
async fn a_stripe_is_made_and_relied_on_only_if_it_is_as_safe_as_the_replicas() {
    let fixture = with_nodes().await;
    let (catalog, [a, b]) = (&fixture.catalog, [1, 2].map(|number| fixture.block_id(number)));
    for (key, id) in [("a", a), ("b", b)] {
        fixture.put_block(key, id, &[1, 2, 3]).await.unwrap();
    }
    let like = catalog.blocks(vec![a]).await.unwrap().remove(0);
    let regrouping = |homes: [i64; 2], parity: &[i64]| {
        let block = |node: &i64| Block {
            id: fixture.block_id(10 + *node as u128),
            replicas: vec![on(*node)],
            ..like.clone()
        };
        let data = vec![(a, on(homes[0])), (b, on(homes[1]))];
        Regrouping { data, parity: parity.iter().map(block).collect(), ..Regrouping::default() }
    };
    // Too little parity, two shards on one node, and a home that has no replica.
    for (homes, parity) in [([1, 2], &[4][..]), ([1, 2], &[2, 4]), ([1, 4], &[2, 3])] {
        assert!(!catalog.regroup(regrouping(homes, parity)).await.unwrap());
    }
    assert!(catalog.regroup(regrouping([1, 2], &[3, 4])).await.unwrap());
    let stripe = catalog.stripes(Stripes::All, 0, 9).await.unwrap().remove(0);
    let abandoning = Regrouping { absorbed: vec![stripe.id], ..Regrouping::default() };
    assert!(!catalog.regroup(abandoning).await.unwrap());

    let spare = Replica { spare: true, ..on(3) };
    assert!(!catalog.drop_replica(a, spare, vec![on(1)]).await.unwrap());
    catalog.settle_replicas(b, vec![Replica { state: ReplicaState::Damaged, ..on(2) }]).await.unwrap();
    for home_of_b in [2, 1] {
        let homes = [1, home_of_b, 3, 4].map(on).into();
        assert!(!catalog.settle_stripe(stripe.id, homes, vec![(a, spare)], true).await.unwrap());
    }
    assert!(
        catalog.settle_stripe(stripe.id, [2, 1, 3, 4].map(on).into(), vec![(a, spare)], true).await.unwrap()
    );
    assert_eq!(catalog.blocks(vec![a]).await.unwrap()[0].replicas.len(), 2);
}

#[tokio::test]
async fn all_that_was_put_off_is_hastened_in_steps_but_nothing_that_is_put_off_meanwhile() {
    let fixture = with_nodes().await;
    let catalog = &fixture.catalog;
    let put = async |number: u128| {
        let nodes = &[1, 2][..1 + number as usize % 2];
        fixture.put_block(&number.to_string(), fixture.block_id(number), nodes).await.unwrap();
    };
    let put_off_all = async || {
        let (due, later) = (catalog.due_repairs(2000).await.unwrap(), Some(catalog.now() + 10 * MINUTE));
        try_join_all(due.iter().map(|repair| catalog.finish_repair(*repair, later))).await.unwrap().len()
    };
    join_all((0..1200).map(put)).await;
    assert_eq!(put_off_all().await, 1200);
    let (mut next, mut steps) = (Some(Hastening::default()), Vec::new());
    while let Some(from) = next {
        next = catalog.hasten_repairs(from).await.unwrap();
        fixture.advance(1);
        steps.push(put_off_all().await);
    }
    assert_eq!((steps.iter().sum::<usize>(), steps.iter().max()), (1200, Some(&500)));
    assert_eq!(catalog.backlog().await.unwrap().by_copies, [0, 600, 600, 0]);
}

#[tokio::test]
async fn a_write_that_fails_leaves_nothing_in_a_commit_that_it_shares() {
    let fixture = with_nodes().await;
    let catalog = &fixture.catalog;
    let put = async |number: u128| {
        // There is no node 9, which is found only after the block and its first replicas have been written.
        let nodes = if number.is_multiple_of(3) { [1, 2, 9] } else { [1, 2, 3] };
        fixture.put_block(&number.to_string(), fixture.block_id(number), &nodes).await
    };
    for (number, outcome) in join_all((0..60).map(put)).await.into_iter().enumerate() {
        assert_eq!(outcome, if number.is_multiple_of(3) { Err(Error::BlocksExpired) } else { Ok(()) });
    }
    assert_eq!(fixture.versions().await.len(), 40);
    assert_eq!(catalog.block_ids(BlockId::nil(), 100).await.unwrap().len(), 40);
    assert_eq!(catalog.nodes().await.unwrap().iter().map(|node| node.usage.items).sum::<u64>(), 120);
}

#[tokio::test]
async fn a_statement_that_the_database_refuses_fails_only_its_own_write() {
    let fixture = with_nodes().await;
    fixture.put_block("first", fixture.block_id(7), &[1, 2, 3]).await.unwrap();
    let put = async |number: u128| {
        fixture.put_block(&number.to_string(), fixture.block_id(number), &[1, 2, 3]).await
    };
    let outcomes = join_all((0..20).map(put)).await;
    assert_eq!((0..20).filter(|number| outcomes[*number].is_err()).collect::<Vec<_>>(), [7]);
    assert_eq!(fixture.versions().await.len(), 20);
}
