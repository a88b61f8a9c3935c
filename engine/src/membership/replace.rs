//! Taking a new or wiped disk as a node that the pool has already.

use anabranch_catalog::NodeId;
use anabranch_nodes::{BlockStore, Identity, Note, StoreError};

use super::no_such_node;
use crate::jobs::check::Check;
use crate::jobs::pass::Walk;
use crate::pool::notes;
use crate::pool::notes::{Progress, SnapshotNote, read_identity};
use crate::pool::view::View;
use crate::{Engine, Error, Result};

/// What is at the location of a node that is to be replaced.
enum Found {
    /// The node itself.
    Itself,
    /// Nothing, or a node of this cluster that has lost its identity. Its other notes stay.
    Nameless,
    /// The disk of this node of the cluster, which is not in the pool any more.
    Former(NodeId),
    /// What is lost if it is taken, for this reason.
    Anothers(String),
}

impl Engine {
    /// Takes what is at a node's location as that node, after its disk was wiped or replaced; what is missing is
    /// rebuilt. With `erase`, even another cluster's node is taken, and its blocks are swept.
    /// Without it, blocks that the catalog does not know are quarantined.
    pub async fn replace_node(&self, name: &str, erase: bool) -> Result<()> {
        let (id, view) = (self.node_named(name).await?.id, self.refresh().await?);
        let member = view.members.get(&id).ok_or_else(|| no_such_node(name))?;
        let (identity, catalog) = (view.identity(id), &self.0.catalog);
        let refused = |error: StoreError| Error::Refused(format!("node {name} cannot be replaced: {error}"));
        let store = self.open_store(member, &identity).await.map_err(refused)?;
        let found = member.call(inspect(&*store, &identity, &view)).await.map_err(refused)?;
        if let (Found::Anothers(reason), false) = (&found, erase) {
            return Err(refused(StoreError::WrongNode(reason.clone())));
        }
        if !matches!(found, Found::Itself) {
            if let Found::Former(former) = found
                && let Some(record) = catalog.nodes().await?.into_iter().find(|node| node.id == former)
            {
                catalog.inherit(id, record.progress).await?;
            }
            if !matches!(found, Found::Anothers(_)) {
                catalog.quarantine_present().await?;
            }
            catalog.mark_behind(id, true).await?;
            self.refresh().await?;
            let take = async {
                store.write_note(Note::Identity, notes::encode(&identity)?).await?;
                if matches!(found, Found::Anothers(_)) {
                    store.write_note(Note::Progress, notes::encode(&Progress::default())?).await?;
                    store.write_note(Note::Snapshot, "{}".into()).await?;
                }
                Ok(())
            };
            member.call(take).await.map_err(refused)?;
        }
        self.contact(member).await;
        self.0.board.nodes_changed();
        self.decided("operator", format!("Replaced the disk of node {name}"), ());
        self.request(Check::NAME, Some(id)).await
    }
}

async fn inspect(store: &dyn BlockStore, identity: &Identity, view: &View) -> Result<Found, StoreError> {
    let another_cluster = || {
        Found::Anothers(
            "it belongs to another cluster, whose data would be erased; `anabranch restore` brings that \
             cluster's catalog back"
                .into(),
        )
    };
    let misplaced = |node| {
        StoreError::WrongNode(format!("what is there is node {}; correct the locations", view.name_of(node)))
    };
    let found = match read_identity(store).await {
        Err(StoreError::WrongNode(_)) => None,
        found => found?,
    };
    match found {
        Some(found) if found.is(identity) => return Ok(Found::Itself),
        Some(found) if found.cluster != identity.cluster => return Ok(another_cluster()),
        Some(found) if view.members.contains_key(&found.node) || found.epoch > identity.epoch => {
            return Err(misplaced(found.node));
        }
        Some(found) => return Ok(Found::Former(found.node)),
        None => {}
    }
    let newer = || {
        StoreError::WrongNode("it holds a newer snapshot than this catalog; run `anabranch restore`".into())
    };
    let unknown = |note: Note| Found::Anothers(format!("its file {} would be overwritten", note.file_name()));
    match SnapshotNote::read(store).await? {
        SnapshotNote::Known(note) if note.cluster != identity.cluster => return Ok(another_cluster()),
        SnapshotNote::Known(note) if note.epoch == identity.epoch || note.is_continued_by(&view.cluster) => {}
        SnapshotNote::Known(_) | SnapshotNote::Newer(_) => return Err(newer()),
        SnapshotNote::Unreadable => return Ok(unknown(Note::Snapshot)),
        SnapshotNote::Absent => {}
    }
    let progress = Progress::read(store).await?.unwrap_or_default();
    if let Some(other) =
        progress.node.filter(|node| *node != identity.node && view.members.contains_key(node))
    {
        return Err(misplaced(other));
    }
    let is_ours = progress.progress > 0;
    Ok(if is_ours || store.read_note(Note::Progress).await?.is_none() {
        Found::Nameless
    } else {
        unknown(Note::Progress)
    })
}
