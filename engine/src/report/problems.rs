//! What is wrong with the store, each with what an operator should do about it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use anabranch_catalog::{Backlog, Safeguards, Timestamp, Usage};
use anabranch_config::{NodeKind, STANDARD_TIER, counted};
use anabranch_nodes::FENCE;
use anabranch_placement::log::QUORUM;

use super::decisions::amount;
use super::log::{LogCondition, LogReport};
use super::nodes::NodeReport;
use super::problem::Severity::{Critical, Notice, Warning};
use super::problem::{Problem, Severity};
use crate::membership::epoch::{SUPERSEDED, SUPERSEDED_REMEDY};
use crate::pool::member::Member;
use crate::pool::view::View;
use crate::restore::request::RESTORED_ROT;
use crate::state::board::SnapshotFailure;
use crate::{Engine, Error, Result};

/// A pool with less than this part free is nearly full.
const NEARLY_FULL: f64 = 0.1;
const ROLLBACK_SHOWN: Duration = Duration::from_hours(24);

/// What has been read from the catalog already.
pub(crate) struct Facts<'a> {
    pub view: &'a View,
    /// In the order of the view's members.
    pub nodes: &'a [NodeReport],
    pub safeguards: &'a Safeguards,
    pub log: Option<&'a LogReport>,
    pub backlog: Backlog,
    /// Blocks with too few copies.
    pub short: u64,
    /// Small objects that have rotted.
    pub damaged: u64,
    pub quarantined: Usage,
}

#[derive(Default)]
struct Problems(Vec<Problem>);

impl Engine {
    /// The gravest first.
    pub(crate) async fn problems(&self, facts: &Facts<'_>) -> Result<Vec<Problem>> {
        let (mut problems, catalog, view) = (Problems::default(), &self.0.catalog, facts.view);
        // All else that it knows is out of date, and no other advice could be followed.
        if let Some(reason) = catalog.halted() {
            let remedy = if reason == SUPERSEDED { SUPERSEDED_REMEDY } else { "Upgrade this gateway." };
            problems.add(Critical, format!("This gateway has stopped serving: {reason}."), remedy);
            return Ok(problems.0);
        }
        problems.of_catalog(facts, self.0.board.snapshot_failure.lock().clone());
        if let Err(error) = self.ready().await {
            problems.of_writes(view, &error, facts.log.is_some_and(|log| log.state == LogCondition::Blocked));
        }
        if let Some(log) = facts.log.filter(|_| facts.safeguards.deletes_held.is_none()) {
            let is_damaged = facts.safeguards.damage.is_some();
            problems.0.extend(log.problem(self.0.tuning.commit_log, is_damaged, view));
        }
        problems.of_strangers(view);
        problems.of_copies(facts);
        problems.of_outage(view);
        for (member, node) in view.members.values().zip(facts.nodes) {
            problems.of_node(member, node, self.now());
        }
        if !self.0.tuning.allow_shared_disks {
            problems.of_devices(facts.nodes);
        }
        problems.of_room(view);
        problems.of_settings(view);
        if let count @ 1.. = self.locked_out().await? {
            problems.add(
                Critical,
                format!(
                    "{} encrypted under a master key that was given up, and cannot be read.",
                    counted(count, "object is", "objects are")
                ),
                "If that key turns up, run `anabranch admin master-key recover`. If not, delete them, and \
                 run `anabranch admin verify`, which also names them.",
            );
        }
        if catalog.doubts_clock() {
            let message =
                "The clock has jumped, or the gateway was off for long; nothing ages until it has settled.";
            problems.add(Notice, message, "If the time is right, wait ten minutes. If not, correct it.");
        }
        if catalog.lacks_checksums().await? {
            let message =
                "PostgreSQL keeps no checksums of its pages, so rot in the catalog would go unnoticed.";
            problems.add(Notice, message, "Stop the server, and run `pg_checksums --enable`.");
        }
        for job in self.jobs_anywhere().await? {
            let name = job.name;
            if job.paused {
                let remedy = format!("Run `anabranch admin job resume {name}`.");
                problems.add(Notice, format!("The {name} job is paused."), remedy);
            } else if let Some(error) = job.error {
                let remedy = "Remove the cause. The job tries again by itself, less and less often.";
                problems.add(Warning, format!("The {name} job fails: {error}."), remedy);
            }
        }
        problems.0.sort_by_key(|problem| problem.severity);
        Ok(problems.0)
    }

    /// Whether the copies that the catalog has on a node can be counted on, each by itself.
    pub(crate) fn is_as_recorded(&self, member: &Member) -> bool {
        let node = member.record();
        let is_behind = node.adopting && node.rolled_back.is_some();
        !is_behind && (node.shared_device.is_none() || self.0.tuning.allow_shared_disks)
    }
}

impl Problems {
    fn add(&mut self, severity: Severity, message: impl Into<String>, remedy: impl Into<String>) {
        self.0.push(Problem { severity, message: message.into(), remedy: remedy.into() });
    }

    fn of_catalog(&mut self, facts: &Facts<'_>, snapshot_failure: Option<SnapshotFailure>) {
        let Safeguards { damage, deletes_held, .. } = facts.safeguards;
        if let Some(damage) = damage {
            self.add(
                Critical,
                format!("The catalog is damaged, so it is not snapshotted and nothing is deleted: {damage}."),
                match facts.log.is_some_and(|log| log.state == LogCondition::On) {
                    _ if damage == RESTORED_ROT => {
                        "Restoring again would give the same. Check your objects with `anabranch admin \
                         verify`, then run `anabranch admin deletes resume`."
                    }
                    true => {
                        "Restart the gateway, which then restores the catalog from the nodes, or logs why it \
                         cannot. To keep it as it is, run `anabranch admin deletes resume`."
                    }
                    false => {
                        "Copy out what was written since the last snapshot. Then stop the gateway, move \
                         catalog.db away and run `anabranch restore`. To keep it as it is, run `anabranch \
                         admin deletes resume`."
                    }
                },
            );
        }
        if let Some(reason) = deletes_held {
            self.add(
                Critical,
                format!("Nothing is deleted from the nodes, because {reason}."),
                "If a newer catalog exists, stop and use it, or run `anabranch restore`. To keep this one, \
                 and give up what the newer one has, run `anabranch admin deletes resume`.",
            );
        }
        if let Some(SnapshotFailure { reason, lacks_room }) =
            snapshot_failure.filter(|_| facts.safeguards.hold().is_none())
        {
            let remedy = match lacks_room {
                true => {
                    "Free space, or add a node. If the room is taken by deleted objects that the last \
                     snapshot keeps, `anabranch admin snapshots release` gives them up."
                }
                false => "Bring nodes back, or free space.",
            };
            self.add(Warning, format!("The catalog is not being snapshotted: {reason}."), remedy);
        }
        if facts.damaged > 0 {
            let message = format!(
                "{} rotted in the catalog.",
                counted(facts.damaged, "small object has", "small objects have")
            );
            self.add(
                Critical,
                message,
                "Run `anabranch admin verify` to name them, and store or delete them again.",
            );
        }
        if facts.quarantined.items > 0 && deletes_held.is_none() {
            let bytes = amount(facts.quarantined.bytes as f64);
            self.add(
                Notice,
                format!(
                    "{bytes} on the nodes is in quarantine, since the catalog does not know those blocks."
                ),
                "They may be of deleted objects, or of writes that only another catalog has. Once no newer \
                 catalog can turn up, run `anabranch admin quarantine release`.",
            );
        }
    }

    fn of_writes(&mut self, view: &View, error: &Error, is_log_blocked: bool) {
        if view.is_old_copy && matches!(error, Error::Catalog(_)) {
            let remedy = "Stop any other gateway on these nodes and restart this one, which then restores its \
                          catalog by itself if nothing can be lost.";
            return self.add(Critical, format!("Writes fail: {error}."), remedy);
        }
        let mut remedy = "Bring nodes back, add a node, or free space.".to_owned();
        let up = view.writable(STANDARD_TIER).iter().filter(|member| member.is_up()).count();
        let majority = view.cluster.replicas_in(STANDARD_TIER).unwrap_or(1) / 2 + 1;
        let needed = view.cluster.min_copies.unwrap_or(majority).max(if is_log_blocked { QUORUM } else { 0 });
        if (1..needed).contains(&up) && (is_log_blocked || matches!(error, Error::Unavailable(_))) {
            remedy +=
                &format!(" To go on with fewer copies meanwhile, run `anabranch admin min-copies {up}`.");
        }
        self.add(Critical, format!("Writes fail: {error}."), remedy);
    }

    fn of_strangers(&mut self, view: &View) {
        let strangers = view.members.values().filter(|member| view.cluster.strangers.contains(&member.id));
        let names: Vec<_> = strangers.filter(|it| it.can_hold_log()).map(|member| member.name()).collect();
        if !names.is_empty() {
            let names = names.join(", ");
            self.add(
                Warning,
                format!("The commit log cannot use {names} yet, since the older nodes could not be told."),
                "Bring those back, or free space on them. Or name the new nodes in the config file, so that \
                 a restore asks them, and run `anabranch admin min-copies 1` and then `min-copies majority`.",
            );
        }
    }

    fn of_copies(&mut self, &Facts { backlog, short, .. }: &Facts<'_>) {
        let none = backlog.by_copies[0];
        if none > 0 {
            let remedy = "Bring back any node that is away. If the catalog is an old copy, add again the \
                 nodes that joined later, without emptying them. Then run `anabranch admin verify` to name \
                 the objects.";
            self.add(
                Critical,
                format!("{} no whole copy on a working node.", counted(none, "block has", "blocks have")),
                remedy,
            );
        }
        if short > none {
            let remedy = "Repair makes them by itself while enough nodes are up and have room.";
            self.add(
                Warning,
                format!("{} short of copies.", counted(short - none, "block is", "blocks are")),
                remedy,
            );
        }
        if backlog.crowded > 0 {
            let remedy = "Repair spreads them by itself while each zone has a node that is up and has room.";
            self.add(
                Warning,
                format!(
                    "{} copies in too few zones.",
                    counted(backlog.crowded, "block has its", "blocks have their")
                ),
                remedy,
            );
        }
    }

    /// The copies on a node count until it is lost, so the repair queue says nothing of these.
    fn of_outage(&mut self, view: &View) {
        for (tier, replicas) in &view.cluster.replicas {
            let away: Vec<_> =
                view.members.values().filter(|it| it.is_missed() && it.record().tier == *tier).collect();
            let zones: BTreeSet<_> = away.iter().map(|member| member.zone()).collect();
            let is_spared = replicas.count > 1 && zones.len() == 1 && view.zones(tier).len() > 1;
            if away.len() >= replicas.count && !is_spared {
                self.add(
                    Critical,
                    format!(
                        "Objects may be unreadable, since the tier {tier} keeps {} and {} away.",
                        counted(replicas.count, "copy", "copies"),
                        counted(away.len(), "of its nodes is", "of its nodes are")
                    ),
                    "Bring nodes back.",
                );
            }
        }
    }

    fn of_node(&mut self, member: &Member, node: &NodeReport, now: Timestamp) {
        let (name, reason, record) =
            (&node.name, node.reason.as_deref().unwrap_or_default(), member.record());
        let mut add = |severity, message: &str, remedy: &str| {
            self.add(severity, format!("Node {name} {message}."), remedy)
        };
        let damaged_packs = node.packs.as_ref().map_or(0, |packs| packs.damaged_files);
        match (node.state.as_str(), node.health.as_str()) {
            ("drained", _) => {
                add(Notice, "is drained", &format!("Run `anabranch admin node remove {name}`."))
            }
            ("draining", _) if node.stranded_replicas > 0 => add(
                Warning,
                &format!(
                    "cannot finish draining: no copy of {} of its blocks can be read",
                    node.stranded_replicas
                ),
                &format!(
                    "Bring back any node that is away; `anabranch admin verify` names the objects. To give \
                     those blocks up, run `anabranch admin node remove {name} --abandon-unreadable`."
                ),
            ),
            ("draining", _) => {
                add(
                    Notice,
                    &format!("is draining, with {} to go", amount(node.stored_bytes as f64)),
                    "Wait for it.",
                );
            }
            (_, "up") if damaged_packs > 0 => add(
                Warning,
                &format!("has {} that it cannot read in full", counted(damaged_packs, "pack", "packs")),
                &format!(
                    "Its log names the files. Check the disk and its cable. If this stays, run `anabranch admin \
                     node drain {name}`."
                ),
            ),
            (_, "up") => {}
            (_, "foreign") if member.is_anothers() => add(
                Warning,
                &format!("is not used: {reason}"),
                "Correct its location. If it holds your data and this catalog is new, stop the gateway, move \
                 the data directory away and run `anabranch restore`.",
            ),
            (_, "foreign") => add(
                Warning,
                &format!("is not used: {reason}"),
                &format!(
                    "Mount its disk or correct its location. For a new disk, run `anabranch admin node \
                     replace {name}`."
                ),
            ),
            (_, "lost") => add(
                Warning,
                &format!("has stayed away, so its replicas no longer count: {reason}"),
                &format!("Bring it back, or give it up with `anabranch admin node drain {name}`."),
            ),
            _ => {
                add(Warning, &format!("is away: {reason}"), &format!("Check the node at {}.", node.location))
            }
        }
        // One that is lost has been given up by its drain.
        if node.state == "draining" && node.health == "away" && member.is_missed() {
            add(
                Warning,
                &format!("is away: {reason}"),
                "Its drain goes on from the other copies of its blocks.",
            );
        }
        if record.rolled_back.is_some_and(|at| now.distance(at) < ROLLBACK_SHOWN) {
            let remedy = "What it lacks is rebuilt. Check that it is not an old copy of its disk.";
            add(if record.adopting { Warning } else { Notice }, "was rolled back, or has lost files", remedy);
        }
        let is_old_server = NodeKind::of(&node.location) == NodeKind::Server
            && node.format.is_some()
            && !node.capabilities.iter().any(|capability| capability == FENCE);
        if is_old_server {
            let remedy = format!("Upgrade the node server at {}.", node.location);
            add(Notice, "runs an earlier release, and cannot refuse a superseded gateway", &remedy);
        }
    }

    fn of_devices(&mut self, nodes: &[NodeReport]) {
        let mut devices: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for node in nodes.iter().filter(|node| node.shared_device.is_some()) {
            devices.entry(&node.shared_device).or_default().push(node.name.as_str());
        }
        for names in devices.values().filter(|names| names.len() > 1) {
            self.add(
                Warning,
                format!(
                    "Nodes {} are on the same file system, so one failure takes all their copies.",
                    names.join(", ")
                ),
                "Check that each disk is mounted and each path is right. If this is meant, set \
                 `allow_shared_disks = true`.",
            );
        }
    }

    fn of_room(&mut self, view: &View) {
        for tier in view.cluster.replicas.keys() {
            let (available, total) = view.room(tier);
            if (available as f64) < total as f64 * NEARLY_FULL {
                let message = format!("The tier {tier} has room for only {} more.", amount(available as f64));
                self.add(Warning, message, "Add a node with `anabranch admin node add`, or delete objects.");
            }
        }
    }

    fn of_settings(&mut self, View { cluster, .. }: &View) {
        if !cluster.key_held {
            self.add(
                Warning,
                "The master key exists only in the data directory; encrypted objects and access keys \
                 depend on it.",
                "Run `anabranch admin master-key export`, and keep the key elsewhere.",
            );
        }
        let wanted = cluster.replicas_in(STANDARD_TIER).unwrap_or(1);
        if wanted == 1 {
            let message = "Each block has one copy, so a failed disk loses data.";
            self.add(Notice, message, "Add nodes with `anabranch admin node add`.");
        } else if let Some(least) = cluster.min_copies.filter(|least| *least <= wanted / 2) {
            self.add(
                Notice,
                format!("While nodes are away, a write is acknowledged with {least} of its {wanted} copies."),
                "To ask for a majority again, run `anabranch admin min-copies majority`.",
            );
        }
    }
}
