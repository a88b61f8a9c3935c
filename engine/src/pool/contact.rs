//! Making contact with a node: whether it answers, whether it is the node that the catalog means, and whether
//! the catalog is as recent as the node remembers.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use anabranch_catalog::NodeState;
use anabranch_nodes::{BlockStore, Identity, Note, StoreError, admit};
use anabranch_placement::sla::Direction;
use futures::future::join_all;
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::time::Instant;

use super::{Member, Presence, within};
use crate::Engine;

/// A node that takes longer to give its status is away.
const STATUS_PATIENCE: Duration = Duration::from_secs(3);
const GREETING_PATIENCE: Duration = Duration::from_secs(15);

/// The content of [`Note::Progress`].
#[derive(Default, Serialize, Deserialize)]
struct Progress {
    progress: i64,
}

impl Engine {
    pub(crate) async fn meet_nodes(&self) {
        let view = self.0.pool.view();
        join_all(view.members.values().map(|member| self.contact(member))).await;
        self.score_nodes();
    }

    /// Asks a node for its status, and returns whether it is up.
    pub(crate) async fn contact(&self, member: &Arc<Member>) -> bool {
        let presence = match self.greet(member).await {
            Ok(()) => Presence::Up,
            Err(StoreError::WrongNode(reason)) => Presence::Foreign(reason),
            Err(error) => Presence::Away(error.to_string()),
        };
        let before = member.set_presence(presence.clone());
        member.suspect.store(false, Ordering::Relaxed);
        if std::mem::discriminant(&before) != std::mem::discriminant(&presence) {
            self.0.board.nodes_changed();
            let node = member.name();
            let summary = match &presence {
                Presence::Away(reason) => format!("Node {node} is away: {reason}"),
                Presence::Foreign(reason) => format!("Node {node} is not used: {reason}"),
                _ if before == Presence::Unknown => return true,
                _ => format!("Node {node} is up again"),
            };
            tracing::warn!("{summary}");
            self.decided("probe", summary, json!({ "node": node }));
        }
        presence == Presence::Up
    }

    /// Tells a node how far the catalog has got. Unless the catalog is behind the node: then nothing is
    /// deleted anywhere until an operator says so.
    pub(crate) async fn exchange_progress(&self, member: &Arc<Member>) -> Result<(), StoreError> {
        let note = member.call(member.store()?.read_note(Note::Progress)).await?;
        // A note that cannot be read proves nothing, and is replaced.
        let seen =
            note.and_then(|note| serde_json::from_slice::<Progress>(&note).ok()).unwrap_or_default().progress;
        let reason = format!("the catalog is older than node {} remembers", member.name());
        let (progress, behind) =
            self.0.catalog.advance_progress(member.id, seen, reason.clone()).await.map_err(away)?;
        if behind {
            tracing::error!("{reason}; nothing is deleted until an operator says so");
            self.decided("probe", format!("Deletes are held: {reason}"), json!({ "node_progress": seen }));
            self.0.board.nodes_changed();
        }
        let note = serde_json::to_vec(&Progress { progress }).map_err(away)?;
        match member.write_note(Note::Progress, note.into()).await {
            // A full disk must still be read from, and deleted from.
            Err(StoreError::Full) => Ok(()),
            outcome => outcome,
        }
    }

    async fn greet(&self, member: &Arc<Member>) -> Result<(), StoreError> {
        let expected = self.0.pool.view().identity(member.id);
        let store = self.open_store(member, &expected).await?;
        if member.record().state == NodeState::Joining {
            within(GREETING_PATIENCE, self.join(&*store, &expected)).await?;
        }
        let (asked, written) = (Instant::now(), member.state.lock().written);
        let status = within(STATUS_PATIENCE, store.status()).await?;
        if !store.is_metered() {
            let took = asked.elapsed();
            [Direction::Read, Direction::Write]
                .into_iter()
                .for_each(|way| member.meter(way).lock().ping(took));
        }
        admit(status.identity.as_ref(), Some(&expected))?;
        let is_up = {
            let mut state = member.state.lock();
            state.written = state.written.saturating_sub(written);
            state.status = status;
            state.presence == Presence::Up
        };
        if is_up { Ok(()) } else { within(GREETING_PATIENCE, self.exchange_progress(member)).await }
    }

    pub(crate) async fn open_store(
        &self,
        member: &Member,
        expected: &Identity,
    ) -> Result<Arc<dyn BlockStore>, StoreError> {
        if let Ok(store) = member.store() {
            return Ok(store);
        }
        let spec = self.spec_of(&member.record()).map_err(away)?;
        let store = self.0.connector.connect(&spec, Some(expected)).await?;
        member.state.lock().store = Some(store.clone());
        Ok(store)
    }

    /// Gives a new node its identity, unless it has another.
    async fn join(&self, store: &dyn BlockStore, identity: &Identity) -> Result<(), StoreError> {
        // A node that does not answer must not keep the others waiting.
        within(STATUS_PATIENCE, store.status()).await?;
        let _alone = self.0.pool.joining.lock().await;
        match store.status().await?.identity {
            None => {
                store.write_note(Note::Identity, serde_json::to_vec(identity).map_err(away)?.into()).await?
            }
            found => admit(found.as_ref(), Some(identity))?,
        }
        let id = identity.node;
        let activate = self.0.catalog.change_nodes(move |nodes| {
            let joining = nodes.iter_mut().filter(|node| node.id == id && node.state == NodeState::Joining);
            joining.for_each(|node| node.state = NodeState::Active);
            Ok(())
        });
        activate.await.map_err(away)?;
        self.refresh().await.map_err(away)?;
        self.0.board.nodes_changed();
        Ok(())
    }
}

fn away(error: impl std::fmt::Display) -> StoreError {
    StoreError::Unavailable(error.to_string())
}
