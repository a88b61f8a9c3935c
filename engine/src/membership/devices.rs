//! Nodes that share a file system, and so both its room and its fate.

use std::collections::BTreeMap;
use std::sync::Arc;

use anabranch_catalog::NodeId;
use anabranch_placement::usable_bytes;

use crate::pool::member::{Member, Space};
use crate::pool::view::View;
use crate::{Engine, Result};

impl View {
    /// The nodes that are up, each with its room. Those on one file system divide what that has.
    pub fn rooms(&self) -> Vec<(&Arc<Member>, Space)> {
        let own: Vec<_> = self.up().map(|member| (member, member.space(), member.status().device)).collect();
        let divided = own.iter().map(|(member, space, device)| {
            let Some(device) = device else { return (*member, *space) };
            let sharers =
                own.iter().filter(|(.., other)| other.as_ref().is_some_and(|other| other.id == device.id));
            let (capacity, free) = sharers.fold((0, 0), |(capacity, free), (_, space, _)| {
                (capacity + u128::from(space.capacity), free + u128::from(space.free))
            });
            let part = |own: u64, claimed: u128, whole: u64| {
                (u128::from(own) * claimed.min(whole.into()) / claimed.max(1)) as u64
            };
            let (capacity, free) =
                (part(space.capacity, capacity, device.capacity), part(space.free, free, device.free));
            (*member, Space { capacity, free, ..*space })
        });
        divided.collect()
    }

    /// The object bytes that still fit in a tier, and that would if it were empty.
    pub fn room(&self, tier: &str) -> (u64, u64) {
        let rooms = self.rooms().into_iter().filter(|(member, _)| member.counts_for(tier));
        let (free, empty): (Vec<_>, Vec<_>) = rooms
            .map(|(member, space)| (space.for_clients(), space.for_clients() + member.record().usage.bytes))
            .unzip();
        let replicas = self.cluster.replicas_in(tier).unwrap_or(1).min(free.len()).max(1);
        (usable_bytes(&free, replicas), usable_bytes(&empty, replicas))
    }
}

impl Engine {
    /// Records which nodes share a file system. One that is away is taken to be where it was.
    pub(crate) async fn note_devices(&self) -> Result<()> {
        let view = self.0.pool.view();
        let device_of = |member: &Member| {
            member.status().device.map(|device| device.id).or(member.record().shared_device)
        };
        let devices: Vec<_> = view.members.values().map(|member| (member, device_of(member))).collect();
        let mut changes: BTreeMap<NodeId, Option<String>> = BTreeMap::new();
        for (member, device) in devices.iter().filter(|(member, _)| member.is_up()) {
            let is_shared = devices.iter().filter(|(_, other)| other == device).count() > 1;
            let shared = device.clone().filter(|_| is_shared);
            if shared != member.record().shared_device {
                changes.insert(member.id, shared);
            }
        }
        if changes.is_empty() {
            return Ok(());
        }
        let record = self.0.catalog.change_nodes(move |nodes| {
            for node in nodes {
                changes.get(&node.id).into_iter().for_each(|shared| node.shared_device.clone_from(shared));
            }
            Ok(())
        });
        record.await?;
        self.refresh().await.map(drop)
    }
}
