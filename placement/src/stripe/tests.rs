use rand::seq::IteratorRandom;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use super::*;

fn sites(rooms: &[u64]) -> Vec<Site> {
    let site = |(node, &room)| Site { node, zone: node as u32, rate: 1.0, room, loan: room };
    (0..).zip(rooms).map(site).collect()
}

fn loose(size: u64, holders: &[NodeId], urge: Urge) -> Group {
    let pieces = vec![Piece { size, holders: holders.into() }];
    Group { pieces, stored: size * holders.len() as u64, nodes: holders.into(), urge }
}

/// A stripe of 4+2 on the nodes 0 to 5, of which the members on `living` are left.
fn stripe(living: &[NodeId], urge: Urge) -> Group {
    let pieces = living.iter().map(|node| Piece { size: 10, holders: vec![*node] }).collect();
    Group { pieces, stored: 60, nodes: (0..6).collect(), urge }
}

#[test]
fn the_width_follows_the_nodes_and_their_zones() {
    let width = |zones: &[u32], replicas| {
        let sites =
            sites(&vec![1; zones.len()]).into_iter().zip(zones).map(|(site, &zone)| Site { zone, ..site });
        Pool::new(sites.collect(), replicas).width()
    };
    assert_eq!([width(&[0, 1, 2, 3, 4, 5], 3), width(&[0, 1, 2, 3], 3), width(&[0, 1, 2], 2)], [4, 2, 2]);
    assert_eq!([width(&[0; 6], 3), width(&[0, 0, 0, 1, 1, 1], 3), width(&[0, 0, 1, 1, 2, 2], 3)], [4, 2, 4]);
    assert_eq!([width(&[0, 1, 2], 3), width(&[0; 6], 1), width(&[0; 20], 3)], [1, 0, 8]);
}

#[test]
fn all_nodes_but_the_largest_count_as_room() {
    assert_eq!(Pool::new(sites(&[20, 260, 40, 160, 60, 100]), 3).usable_bytes(), 220);
    assert_eq!(Pool::new(sites(&[100; 20]), 3).usable_bytes(), 1600);
}

#[test]
fn parity_goes_to_the_slowest_and_blocks_stay_where_they_can() {
    let mut sites = sites(&[100; 6]);
    (sites[1].rate, sites[4].rate) = (0.1, 0.5);
    let groups =
        [[0, 1, 2], [0, 1, 4], [2, 3, 4], [1, 3, 5]].map(|holders| loose(10, &holders, Urge::Patient));
    let plan = plan(&Pool::new(sites, 3), 4, &groups, 0).unwrap();
    assert_eq!(plan.parity, [1, 4]);
    assert_eq!(plan.data, [((0, 0), 2), ((1, 0), 0), ((2, 0), 3), ((3, 0), 5)]);
}

#[test]
fn nodes_that_are_alike_take_turns_at_parity() {
    let (pool, groups) =
        (Pool::new(sites(&[100; 6]), 3), vec![Group { stored: 30, ..loose(10, &[], Urge::Patient) }; 4]);
    let parity = |turn| plan(&pool.clone().at_turn(turn), 4, &groups, 0).unwrap().parity;
    assert_eq!([0, 1, 2].map(parity), [[0, 1], [2, 3], [4, 5]]);
}

#[test]
fn a_narrow_stripe_waits_for_partners_unless_none_are_expected() {
    let narrow = |urge| plan(&Pool::new(sites(&[100; 6]), 3), 4, &vec![loose(10, &[0, 1, 2], urge); 2], 0);
    assert_eq!(narrow(Urge::Patient), None);
    assert_eq!(narrow(Urge::Willing).unwrap().data.len(), 2);
}

#[test]
fn a_full_pool_codes_survivors_again_on_loaned_room_only() {
    let groups = [stripe(&[0, 1], Urge::Due), stripe(&[1, 2], Urge::Due)];
    assert_eq!(plan(&Pool::new(sites(&[0; 6]), 3), 4, &groups, 0), None);
    let lending = sites(&[0; 6]).into_iter().map(|site| Site { loan: 10, ..site }).collect();
    assert_eq!(plan(&Pool::new(lending, 3), 4, &groups, 0).unwrap().data.len(), 4);
}

#[test]
fn a_stripe_that_has_lost_a_node_for_good_gives_one_block_replicas() {
    let plan = plan(&Pool::new(sites(&[100; 5]), 3), 3, &[stripe(&[0, 1, 2, 5], Urge::Forced)], 0).unwrap();
    assert_eq!((plan.data.len(), plan.parity.len(), plan.loosened.len()), (3, 2, 1));
}

#[test]
fn no_plan_is_less_safe_than_the_replicas_or_overfills_a_node() {
    let (mut rng, mut planned) = (Pcg64Mcg::seed_from_u64(1), 0);
    for _ in 0..3_000 {
        let (count, replicas, zones) =
            (rng.random_range(3..14), rng.random_range(2..=3), rng.random_range(1..8));
        let site = |node| {
            let room = rng.random_range(0..40);
            Site {
                node,
                zone: rng.random_range(0..zones),
                rate: rng.random_range(1.0..9.0),
                room,
                loan: room,
            }
        };
        let sites: Vec<_> = (0..count).map(site).collect();
        let group = |_| loose(rng.random_range(5..15), &(0..count).sample(&mut rng, replicas), Urge::Willing);
        let (groups, pool): (Vec<_>, _) = ((0..12).map(group).collect(), Pool::new(sites.clone(), replicas));
        let Some(plan) = plan(&pool, pool.width(), &groups, 0) else { continue };
        let data: Vec<_> =
            plan.data.iter().map(|((group, _), node)| (&groups[*group].pieces[0], *node)).collect();
        let longest = data.iter().map(|(piece, _)| piece.size).max().unwrap();
        assert!(data.iter().all(|(piece, node)| piece.holders.contains(node) || sites[*node as usize].room >= piece.size));
        assert!(plan.parity.iter().all(|node| sites[*node as usize].room >= longest));
        let nodes: BTreeSet<_> = data.iter().map(|(_, node)| *node).chain(plan.parity.clone()).collect();
        assert_eq!((nodes.len(), plan.parity.len()), (data.len() + replicas - 1, replicas - 1));
        if sites.iter().any(|site| site.zone != sites[0].zone) {
            let in_zone = |zone| nodes.iter().filter(|node| sites[**node as usize].zone == zone).count();
            assert!((0..zones).all(|zone| in_zone(zone) < replicas));
        }
        planned += 1;
    }
    assert!(planned > 1_000);
}
