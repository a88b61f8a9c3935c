//! Before a start: brings a catalog that is behind the commit log, or damaged, up to date, where nothing can be lost by it.
//!
//! In every other case the catalog is left as it is, and the gateway's safeguards decide.

use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anabranch_catalog::{Catalog, Cluster, Error as CatalogError, Glimpse, LogState, NodeState, Timestamp};
use anabranch_config::NodeSpec;
use anabranch_nodes::{Identity, Note};
use futures::future::join_all;
use tokio::fs;
use tokio::task::spawn_blocking;
use tokio::time::{sleep, timeout};

use super::fetch::{Found, find};
use super::files::{beside, install, remove_draft};
use super::rebuild::rebuild;
use super::request::{Restore, Restored};
use crate::log::read::{Shelf, last_in, replay};
use crate::log::vet::{beyond_lineage, is_beyond};
use crate::membership::refresh::spec_of;
use crate::pool::notes;
use crate::pool::notes::Manifest;
use crate::pool::transfer::within;
use crate::{Error, Key, Result};

/// Every start asks the nodes, so one that hangs is not waited for long.
const PATIENCE: Duration = Duration::from_secs(3);
/// A gateway that runs asks each node for its status more often than this.
const SILENCE: Duration = Duration::from_secs(7);
const OLD_COPY: &str = "the catalog was an old copy";

/// A catalog that has been rebuilt from the nodes.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Recovered {
    pub reason: String,
    /// Where the catalog that it replaces is now.
    pub kept: PathBuf,
    pub restored: Restored,
}

/// `request.catalog_file` must exist, and not be in use.
pub async fn recover(mut request: Restore) -> Result<Option<Recovered>> {
    let (file, master) = (request.catalog_file.clone(), Key::from(request.master_key.bytes));
    let Glimpse { cluster, nodes, safeguards, log, snapshot } =
        match spawn_blocking(move || Catalog::glimpse(&file)).await? {
            Ok(Some(glimpse)) => glimpse,
            Err(CatalogError::Corrupt(damage)) => {
                let found = ask(&request, None).await;
                return replace_if_unused(&request, &found, format!("the catalog was damaged ({damage})"))
                    .await;
            }
            // Opening it says what is wrong.
            _ => return Ok(None),
        };
    let is_ours =
        master.unwrap(&cluster.key_check).is_ok() && !cluster.take_over && cluster.superseded.is_none();
    let Some(state) = log.filter(|_| is_ours) else { return Ok(None) };
    for node in nodes.iter().filter(|node| node.state != NodeState::Removed) {
        let is_named = |spec: &NodeSpec| spec.name == node.name || spec.location == node.location;
        if !request.nodes.iter().any(is_named) {
            request.nodes.extend(spec_of(&master, node).ok());
        }
    }
    let found = ask(&request, Some(&cluster)).await;
    let Some(epoch) = found.iter().map(|node| node.identity.epoch).max().filter(|it| *it <= cluster.epoch)
    else {
        return Ok(None);
    };
    let snapshot: Option<Manifest> = snapshot.and_then(|note| serde_json::from_str(&note).ok());
    if epoch < cluster.epoch {
        let has_own_changes = !state.is_in_gap || state.unlogged == state.last.sequence;
        let is_fresh =
            cluster.catches_up && !has_own_changes && snapshot.is_some_and(|it| it.epoch < cluster.epoch);
        return if is_fresh { catch_up_restore(&request, &found, &cluster).await } else { Ok(None) };
    }
    if snapshot.and_then(|last| last.log).is_none_or(|mark| mark.sequence <= state.unlogged) {
        // It has acknowledged changes that the nodes lack.
        return take_last_record(&request, &found, &cluster, &state).await.map(|_| None);
    }
    let is_ahead = |node: &Found| {
        let record = nodes.iter().find(|record| record.id == node.identity.node);
        is_beyond(node.segments(), cluster.epoch, &state)
            || record.is_some_and(|record| node.progress.progress > record.progress)
    };
    let reason = match safeguards.damage {
        Some(damage) => format!("the catalog was damaged ({damage})"),
        None if found.iter().any(is_ahead) => OLD_COPY.into(),
        None if take_last_record(&request, &found, &cluster, &state).await? => return Ok(None),
        None => OLD_COPY.into(),
    };
    replace_if_unused(&request, &found, reason).await
}

/// The nodes that can hold the log and answer, each once.
async fn ask(request: &Restore, cluster: Option<&Cluster>) -> Vec<Found> {
    let answers = request.nodes.iter().map(async |spec| {
        let store = request.connector.connect(spec, None).await.ok().filter(|store| !store.is_metered());
        store?;
        timeout(PATIENCE, find(&*request.connector, spec)).await.ok()?.ok()
    });
    let mut found: Vec<_> = join_all(answers).await.into_iter().flatten().collect();
    found.retain(|node| node.log.is_some() && cluster.is_none_or(|it| it.id == node.identity.cluster));
    found
}

/// After a crash, the nodes may have the one record that the file was about to get. Returns whether the file now has
/// all that they have.
async fn take_last_record(
    request: &Restore,
    found: &[Found],
    cluster: &Cluster,
    state: &LogState,
) -> Result<bool> {
    let shelf =
        |node: &Found| Shelf::new(node.identity.node, node.store.clone(), cluster.epoch, node.segments());
    let shelves: Vec<_> = found.iter().map(shelf).collect();
    let of_term =
        shelves.iter().flat_map(|shelf| &shelf.segments).filter(|it| it.name.term == state.term.number);
    if last_in(of_term) != state.last.sequence + 1 {
        return Ok(true);
    }
    let master = Key::from(request.master_key.bytes);
    let replayed = match replay(&request.catalog_file, &shelves, &master, &|_, _| {}).await {
        // It was never acknowledged, unless this is a copy. Then the next start on a disk with room finds that out.
        Err(Error::Catalog(CatalogError::Full)) | Ok(None) => return Ok(true),
        Ok(Some(replayed)) => replayed,
        Err(error) => return Err(error),
    };
    let commit = move || match replayed.records == 1 && replayed.replay.is_faithful()? {
        true => replayed.replay.commit().map(|()| true),
        false => Ok(false),
    };
    match spawn_blocking(commit).await? {
        Err(CatalogError::Full) => Ok(true),
        outcome => Ok(outcome?),
    }
}

/// A restore only reads the nodes, so the old gateway may have gone on since. It is shut out first, and then the log
/// cannot grow any more.
async fn catch_up_restore(
    request: &Restore,
    found: &[Found],
    cluster: &Cluster,
) -> Result<Option<Recovered>> {
    const REASON: &str = "the old gateway went on after the restore";
    if found.iter().any(|node| !cluster.lineage.contains_key(&node.identity.epoch)) {
        return Ok(None);
    }
    if found.iter().flat_map(|node| &node.manifest).any(|note| !note.is_continued_by(cluster)) {
        return replace_if_unused(request, found, REASON.into()).await;
    }
    let Some(&epoch) = cluster.lineage.keys().max() else { return Ok(None) };
    let fenced = found.iter().map(|node| {
        within(PATIENCE, async {
            let identity = Identity { epoch, ..node.identity.clone() };
            node.store.write_note(Note::Identity, notes::encode(&identity)?).await?;
            let segments = node.store.list_log().await?.unwrap_or_default().segments;
            Ok(beyond_lineage(&segments, cluster, identity.node))
        })
    });
    // A node that does not answer now is held against the catalog when the gateway meets it.
    if join_all(fenced).await.into_iter().flatten().all(|beyond| beyond == 0) {
        return Ok(None);
    }
    replace(request, REASON.into()).await.map(Some).map_err(|error| {
        Error::Refused(format!(
            "{REASON}, and what it stored cannot be restored: {error}. Start this gateway again once the \
             nodes answer, or move {} away and run `anabranch restore`",
            request.catalog_file.display()
        ))
    })
}

async fn replace_if_unused(request: &Restore, found: &[Found], reason: String) -> Result<Option<Recovered>> {
    if found.is_empty() {
        return Ok(None);
    }
    if is_in_use(request, found).await {
        tracing::error!("{reason}; it is left as it is, because another gateway is using the nodes");
        return Ok(None);
    }
    tracing::warn!("{reason}; it is being restored from the nodes");
    let replaced = replace(request, reason).await;
    Ok(replaced.inspect_err(|error| tracing::error!("the catalog is left as it is: {error}")).ok())
}

/// Whether another gateway is using the nodes.
async fn is_in_use(request: &Restore, found: &[Found]) -> bool {
    let quiet = async || {
        let each = found.iter().map(|node| {
            within(PATIENCE, async {
                // This fails on a directory that another process has locked.
                request.connector.connect(&node.spec, None).await?.status().await?;
                Ok(node.store.list_log().await?.map_or(0, |listing| listing.quiet_ms))
            })
        });
        Duration::from_millis(
            join_all(each).await.into_iter().map(Result::unwrap_or_default).min().unwrap_or(0),
        )
    };
    sleep(SILENCE.saturating_sub(quiet().await)).await;
    quiet().await + Duration::from_millis(100) < SILENCE
}

async fn replace(request: &Restore, reason: String) -> Result<Recovered> {
    let (target, draft) = (&request.catalog_file, request.catalog_file.with_extension("restoring"));
    let replaced = async {
        let restored = rebuild(request, &draft).await?;
        let objections = [
            (restored.log_was_off, "the commit log was off, so the nodes lack some changes"),
            (
                restored.differs_from_lost,
                "the commit log has a damaged row too; `anabranch restore` takes it as it is",
            ),
            (restored.dropped_keys.is_some(), "the master key is not the cluster's"),
        ];
        let objection = objections.into_iter().find_map(|(holds, why)| holds.then(|| why.to_owned()));
        if let Some(objection) = restored.doubt.clone().or(objection) {
            return Err(Error::Refused(objection));
        }
        let kept = set_aside(target).await?;
        install(&draft, target).await.map(|()| Recovered { reason, kept, restored })
    };
    let replaced = replaced.await;
    remove_draft(&draft).await?;
    replaced
}

/// Gives the catalog a second name, so that there is never none.
async fn set_aside(file: &Path) -> Result<PathBuf> {
    let kept = beside(file, &format!(".replaced-{}", Timestamp::from(SystemTime::now()).0));
    if fs::hard_link(file, &kept).await.is_err() {
        fs::rename(file, &kept).await?;
    }
    if fs::try_exists(beside(file, "-wal")).await? {
        fs::rename(beside(file, "-wal"), beside(&kept, "-wal")).await?;
    }
    Ok(kept)
}
