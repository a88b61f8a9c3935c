//! Faults that nobody is to blame for.

use std::sync::atomic::Ordering;
use std::time::Duration;

use rand::RngExt;
use rand_pcg::Pcg64Mcg;
use tokio::time::sleep;

use super::{NODES, Run, ZONES};
use crate::rig::disk::Disk;
use crate::rig::node::{Link, Node};

const MINUTE: i64 = 60_000;
const YEAR: i64 = 365 * 24 * 60 * MINUTE;

impl Run {
    pub async fn storm(&self, mut rng: Pcg64Mcg) {
        let first = self.current();
        let (nodes, clock_error) = (&first.rig.nodes[..NODES], &first.rig.clock_error);
        while self.is_on() {
            let index = rng.random_range(0..NODES);
            let (node, zone) = (&nodes[index], nodes.iter().skip(index % ZONES).step_by(ZONES));
            match rng.random_range(0..34) {
                0..2 => node.set(|link| link.down = true),
                2..4 => node.set(|link| link.stalled = true),
                4 => node.set(|link| link.rate = Some(300e3)),
                5 => {
                    let mut disk = node.disk.lock();
                    disk.capacity = disk.used() + 100_000;
                }
                6 => node.disk.lock().failing_syncs = true,
                7 => node.reboot(Disk::cut_power),
                8 => node.disk.lock().fuse = Some(1 + (self.values.get() % 7) as u32),
                9 => nodes.iter().for_each(|node| node.reboot(Disk::cut_power)),
                10..13 => {
                    let place = |size: usize| rng.random_bool(0.5).then(|| rng.random_range(0..size.max(1)));
                    nodes[self.rotten].disk.lock().corrupt(place);
                }
                13 => nodes[self.rotten].reboot(Disk::wipe),
                14 => {
                    zone.for_each(|node| node.set(|link| link.down = true));
                    self.tell("zone outages");
                }
                15 => {
                    let errors = [YEAR, -YEAR, 5 * MINUTE, -5 * MINUTE, MINUTE / 2, -MINUTE / 2];
                    clock_error.store(errors[rng.random_range(0..errors.len())], Ordering::Relaxed);
                    self.tell("clock jumps");
                }
                16..20 => clock_error.store(0, Ordering::Relaxed),
                20..24 => zone.for_each(|node| heal(node)),
                _ => heal(node),
            }
            sleep(Duration::from_millis(rng.random_range(0..1500))).await;
        }
        nodes.iter().for_each(|node| heal(node));
        clock_error.store(0, Ordering::Relaxed);
    }
}

fn heal(node: &Node) {
    node.set(|link| *link = Link::default());
    let mut disk = node.disk.lock();
    (disk.capacity, disk.failing_syncs, disk.fuse) = (1 << 40, false, None);
    if std::mem::take(&mut disk.has_blown) {
        drop(disk);
        node.reboot(Disk::kill);
    }
}
