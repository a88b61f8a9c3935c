//! Brings a downloaded snapshot up to date with the commit log, and says what may be missing even then.

use std::path::Path;

use anabranch_catalog::{Cluster, Node, NodeState, Timestamp};
use anabranch_config::{STANDARD_TIER, counted};
use anabranch_nodes::Connect;
use anabranch_placement::log::{Mark, QUORUM, least_copies};
use futures::future::join_all;
use tokio::task::spawn_blocking;

use super::fetch::{Found, PATIENCE};
use crate::log::read::{Replayed, Shelf, last_in, replay};
use crate::membership::refresh::spec_of;
use crate::pool::notes::{Manifest, Progress};
use crate::pool::transfer::within;
use crate::{Key, Result};

/// What the log has added to a snapshot.
#[derive(Default)]
pub(crate) struct Caught {
    pub records: u64,
    /// The sequence number, the term and the time that the catalog has reached.
    pub sequence: u64,
    term: u64,
    pub time: Option<Timestamp>,
    /// Whether the log was on when the snapshot was taken.
    pub was_on: bool,
    pub lacks_key: bool,
    is_forked: bool,
    /// Whether the rows add up to another checksum than they had, as they do if the catalog had rotted.
    pub differs: bool,
}

/// Nodes that may have the only copies of the last records.
pub(crate) struct Unheard {
    pub reason: String,
    /// If not, a single node is missing from a pool in which a record may count with one.
    pub is_grave: bool,
}

/// The nodes are listed anew. Beside a running gateway, all that the first listings showed is then in the second.
pub(crate) async fn catch_up(
    file: &Path,
    found: &[Found],
    manifest: &Manifest,
    master: &Key,
    progress: &(dyn Fn(u64, u64) + Sync),
) -> Result<Caught> {
    let shelves = found.iter().filter(|node| node.log.is_some()).map(async |node| {
        let listing = within(PATIENCE, node.store.list_log()).await.ok().flatten();
        let segments = listing.as_ref().map_or(node.segments(), |listing| &listing.segments);
        Shelf::new(node.identity.node, node.store.clone(), manifest.epoch, segments)
    });
    let Some(replayed) = replay(file, &join_all(shelves).await, master, progress).await? else {
        return Ok(Caught::default());
    };
    let commit = move || {
        let Replayed { replay, records, is_forked, lacks_key } = replayed;
        let (state, time, differs) = (replay.state().clone(), replay.time(), !replay.is_faithful()?);
        replay.commit()?;
        let (sequence, was_on) = (state.last.sequence, !state.is_in_gap);
        Ok(Caught { records, sequence, term: state.term.number, time, was_on, lacks_key, is_forked, differs })
    };
    spawn_blocking(commit).await?
}

impl Caught {
    /// Of a snapshot that is restored as it is.
    pub fn nothing(manifest: &Manifest) -> Self {
        let Mark { sequence, current, .. } = manifest.log.unwrap_or_default();
        Self { sequence, term: current, ..Self::default() }
    }

    /// Whether the catalog now has all that another snapshot has.
    pub fn includes(&self, manifest: &Manifest, other: &Manifest) -> bool {
        self.was_on
            && other.epoch == manifest.epoch
            && other.log.is_some_and(|it| it.sequence <= self.sequence)
    }

    /// Whether changes were acknowledged without the log after the moment that the catalog has reached.
    pub fn was_off(&self, found: &[Found], manifest: &Manifest) -> bool {
        let mut noted = found.iter().filter(|node| node.progress.epoch >= manifest.epoch);
        !self.was_on || noted.any(|node| node.progress.unlogged > self.sequence)
    }

    /// What the nodes that answered show of later commits.
    pub fn shortfall(&self, found: &[Found], manifest: &Manifest) -> Option<String> {
        let current = manifest.log.map_or(0, |mark| mark.current);
        let segments = || found.iter().flat_map(Found::segments);
        let ours = segments().filter(|it| it.name.epoch == manifest.epoch && it.name.term >= current);
        let noted = found.iter().filter(|node| node.progress.epoch == manifest.epoch);
        // The last record that was replayed may be one that failed, and that a higher term has replaced.
        let is_replaced = last_in(ours.clone().filter(|it| it.name.term > self.term)) > 0;
        let known = noted.map(|node| node.progress.logged).fold(last_in(ours), u64::max);
        if last_in(segments().filter(|segment| segment.name.epoch > manifest.epoch)) > 0 {
            Some("a catalog that took over later has logged commits, but has stored no snapshot".into())
        } else if self.is_forked {
            Some("two gateways have written the commit log, each with a copy of the catalog".into())
        } else if self.lacks_key {
            Some("the commit log is encrypted under another key; set ANABRANCH_MASTER_KEY to the cluster's master key".into())
        } else {
            let lost =
                Some(known.saturating_sub(self.sequence).max(is_replaced.into())).filter(|lost| *lost > 0)?;
            Some(format!("{} of the commit log would not be replayed", counted(lost, "record", "records")))
        }
    }
}

/// `pool` and `cluster` are as the log has left them.
pub(crate) async fn unheard(
    connector: &dyn Connect,
    master: &Key,
    found: &[Found],
    (cluster, pool): (&Cluster, &[Node]),
) -> Option<Unheard> {
    let (mut missing, mut able, mut others) = (Vec::new(), 0, 0);
    for node in pool.iter().filter(|node| matches!(node.state, NodeState::Active | NodeState::Draining)) {
        let answer = found.iter().find(|it| it.identity.node == node.id);
        let can_hold = match (answer, spec_of(master, node)) {
            (Some(answer), _) => answer.log.is_some(),
            (None, Ok(spec)) => connector.connect(&spec, None).await.is_ok_and(|store| !store.is_metered()),
            (None, Err(_)) => false,
        };
        // A node that was wiped or rolled back answers, but may have lost records that counted with it.
        let progress = match answer {
            // Read anew, since a running gateway may have raised it.
            Some(answer) => within(PATIENCE, Progress::read(&*answer.store)).await.ok().flatten(),
            None => None,
        };
        if can_hold && progress.is_none_or(|note| note.lacks_log || note.progress < node.noted) {
            missing.push(node.location.as_str());
        }
        able += usize::from(can_hold && node.state == NodeState::Active);
        others += usize::from(!can_hold && node.tier == STANDARD_TIER);
    }
    let majority = cluster.replicas_in(STANDARD_TIER).unwrap_or(1) / 2 + 1;
    (missing.len() >= least_copies(able, others, majority, cluster.min_copies).max(1)).then(|| Unheard {
        reason: format!(
            "the last commits may be only on nodes that did not answer, or have lost their files: {}",
            missing.join(", ")
        ),
        is_grave: missing.len() >= QUORUM,
    })
}
