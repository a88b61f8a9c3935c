//! Which snapshot to restore, and whether a newer one may be on nodes that did not answer.

use std::time::SystemTime;

use anabranch_catalog::{Node, NodeState, Timestamp};
use anabranch_config::{NodeSpec, counted};

use super::fetch::Found;
use crate::pool::notes::Manifest;
use crate::snapshot::announce::witnesses;
use crate::{Error, Result};

/// The last that can be written as a date.
const LATEST_DATE: Timestamp = Timestamp(253_402_300_799_000);

/// The snapshots to try, the best first.
pub(crate) fn candidates(found: &[Found], chosen: Option<i64>) -> Result<Vec<Manifest>> {
    let mut all: Vec<_> = found.iter().flat_map(|node| &node.manifest).flat_map(Manifest::kept).collect();
    all.sort_by_key(|manifest| std::cmp::Reverse((manifest.epoch, manifest.id)));
    all.dedup_by_key(|manifest| (manifest.epoch, manifest.id));
    if let Some(id) = chosen {
        let missing = || Error::Refused(format!("these nodes have no snapshot {id}, but only{}", list(&all)));
        return Ok(vec![(*all.iter().find(|manifest| manifest.id == id).ok_or_else(missing)?).clone()]);
    }
    let newest: Vec<_> =
        all.iter().copied().filter(|manifest| newer_than(manifest, found).is_none()).collect();
    if newest.len() > 1 {
        return Err(Error::Refused(format!(
            "two catalogs have used these nodes, and neither has all that the other has. Choose one with \
             --snapshot; what only the other has is then quarantined:{}",
            list(&newest)
        )));
    }
    Ok(all.into_iter().cloned().collect())
}

/// A snapshot on these nodes that goes on from this one.
fn newer_than<'a>(manifest: &Manifest, found: &'a [Found]) -> Option<&'a Manifest> {
    found
        .iter()
        .flat_map(|node| &node.manifest)
        .find(|other| other.covers(manifest) && !manifest.covers(other))
}

/// Why the nodes that answered may not have the newest state. `pool` is as the snapshot has it, and the `silent`
/// ones were named but did not answer.
pub(crate) fn doubt(found: &[Found], silent: &[NodeSpec], pool: &[Node], replicas: usize) -> Option<String> {
    if found.iter().any(|node| node.progress.shared) {
        return Some("these nodes have since been used with a catalog in PostgreSQL".into());
    }
    let holds_data = |node: &Node| matches!(node.state, NodeState::Active | NodeState::Draining);
    let record = |id| pool.iter().find(|node| node.id == id);
    let answered: Vec<_> =
        found.iter().filter(|node| record(node.identity.node).is_none_or(holds_data)).collect();
    let recorded =
        pool.iter().filter(|node| holds_data(node) && found.iter().all(|it| it.identity.node != node.id));
    let recorded: Vec<_> = recorded.map(|node| node.location.as_str()).collect();
    // One of these may have joined after the snapshot, or be a recorded one that has moved.
    let is_idle =
        |spec: &NodeSpec| pool.iter().any(|node| node.location == spec.location && !holds_data(node));
    let named: Vec<_> =
        silent.iter().filter(|spec| !is_idle(spec)).map(|spec| spec.location.as_str()).collect();
    let missing = if named.len() > recorded.len() { named } else { recorded };
    let noteless = answered.iter().filter(|node| node.manifest.is_none()).count();
    let is_sure = missing.is_empty()
        || (missing.len() < answered.len() && missing.len() + noteless < witnesses(replicas));
    (!is_sure)
        .then(|| format!("a newer snapshot may be on the nodes that did not answer: {}", missing.join(", ")))
}

pub(crate) fn describe(manifest: &Manifest) -> String {
    let taken = humantime::format_rfc3339_seconds(SystemTime::from(manifest.taken.min(LATEST_DATE)));
    let objects = manifest
        .objects
        .map(|objects| format!(", with {}", counted(objects, "object", "objects")))
        .unwrap_or_default();
    format!("snapshot {} of {taken}{objects}", manifest.id)
}

fn list(manifests: &[&Manifest]) -> String {
    manifests.iter().map(|manifest| format!("\n  {}", describe(manifest))).collect()
}
