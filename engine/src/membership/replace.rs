//! Taking a new or wiped disk as a node that the pool has already.

use anabranch_nodes::{BlockStore, Identity, Note, StoreError};

use super::no_such_node;
use crate::jobs::{Check, Walk};
use crate::notes::{self, Progress, SnapshotNote, read_identity};
use crate::pool::View;
use crate::{Engine, Error, Result};

/// What is at the location of a node that is to be replaced.
enum Found {
    /// The node itself.
    Itself,
    /// Nothing, or a node of this cluster that has lost its identity. Its other notes stay.
    Nameless,
    /// What is lost if it is taken, for this reason.
    Anothers(String),
}

impl Engine {
    /// Takes what is at a node's location as that node, after its disk was wiped or replaced; what is missing is
    /// rebuilt. With `erase`, even another cluster's node is taken, and its blocks are swept.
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
        self.decided("operator", format!("Replaced the disk of node {name}"), ());
        self.request(Check::NAME, Some(id)).await
    }
}

async fn inspect(store: &dyn BlockStore, identity: &Identity, view: &View) -> Result<Found, StoreError> {
    let another_cluster = || {
        Found::Anothers(
            "it belongs to another cluster, whose data would be erased; `anabranch restore` brings that cluster's \
             catalog back"
                .into(),
        )
    };
    let found = match read_identity(store).await {
        Err(StoreError::WrongNode(_)) => None,
        found => found?,
    };
    match found {
        Some(found) if found.is(identity) => return Ok(Found::Itself),
        Some(found) if found.cluster != identity.cluster => return Ok(another_cluster()),
        Some(found) => {
            let name = view.name_of(found.node);
            return Err(StoreError::WrongNode(format!(
                "what is there is node {name}; correct the locations"
            )));
        }
        None => {}
    }
    let newer = || {
        StoreError::WrongNode("it holds a newer snapshot than this catalog; run `anabranch restore`".into())
    };
    let unknown = |note: Note| Found::Anothers(format!("its file {} would be overwritten", note.file_name()));
    match SnapshotNote::read(store).await? {
        SnapshotNote::Known(note) if note.cluster != identity.cluster => return Ok(another_cluster()),
        SnapshotNote::Known(note) if note.epoch == identity.epoch || note.is_in(&view.cluster.lineage) => {}
        SnapshotNote::Known(_) | SnapshotNote::Newer(_) => return Err(newer()),
        SnapshotNote::Unreadable => return Ok(unknown(Note::Snapshot)),
        SnapshotNote::Absent => {}
    }
    let is_ours = Progress::read(store).await?.is_some_and(|note| note.progress > 0);
    Ok(if is_ours || store.read_note(Note::Progress).await?.is_none() {
        Found::Nameless
    } else {
        unknown(Note::Progress)
    })
}
