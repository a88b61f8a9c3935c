//! Making contact with a node: whether it answers, and whether it is the node that the catalog means.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use anabranch_catalog::NodeState;
use anabranch_nodes::{BlockStore, Identity, NODE_FORMAT, Note, StoreError, admit};
use anabranch_placement::sla::Direction;
use futures::future::join_all;
use serde_json::json;
use tokio::time::Instant;

use super::refresh::spec_of;
use crate::Engine;
use crate::pool::member::{Member, Presence};
use crate::pool::notes;
use crate::pool::transfer::{away, within};

/// A node that takes longer to give its status is away.
const STATUS_PATIENCE: Duration = Duration::from_secs(3);
/// A bucket that is up gets as long as its client retries a throttled request.
const BUCKET_PATIENCE: Duration = Duration::from_secs(35);
pub(crate) const GREETING_PATIENCE: Duration = Duration::from_secs(15);

impl Engine {
    /// Reads every node before it writes to any, so that an outdated catalog finds that out before it takes one over.
    pub(crate) async fn meet_nodes(&self) {
        let view = self.0.pool.view();
        let surveys = view.members.values().map(async |member| {
            if member.record().state != NodeState::Joining {
                self.ask(member).await?;
                within(GREETING_PATIENCE, self.vet(member)).await?;
            }
            Ok(())
        });
        let surveys = join_all(surveys).await;
        let contacts = view.members.values().zip(surveys).map(async |(member, survey)| match survey {
            Ok(()) => self.contact(member).await,
            failure => self.note_presence(member, failure),
        });
        join_all(contacts).await;
        self.score_nodes();
    }

    /// Asks a node for its status, and returns whether it is up.
    pub(crate) async fn contact(&self, member: &Arc<Member>) -> bool {
        self.note_presence(member, self.greet(member).await)
    }

    fn note_presence(&self, member: &Member, greeting: Result<(), StoreError>) -> bool {
        let presence = match greeting {
            Ok(()) => Presence::Up,
            Err(StoreError::WrongNode(reason)) => Presence::Foreign(reason),
            Err(error) => Presence::Away(error.to_string()),
        };
        let before = member.set_presence(presence.clone(), self.now());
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

    async fn greet(&self, member: &Arc<Member>) -> Result<(), StoreError> {
        if member.record().state == NodeState::Joining {
            within(GREETING_PATIENCE, self.join(member)).await?;
        }
        let packed = || member.status().packs.map_or(0, |packs| packs.replicas);
        let before = packed();
        self.ask(member).await?;
        if !member.is_up() && packed() < before {
            // Nothing is deleted on a node that is away, so someone has changed its packs.
            let _ = self.request("check", Some(member.id)).await;
        }
        let catch_up = async {
            let is_claimed = self.claim(member).await?;
            if is_claimed || !member.is_up() {
                self.vet_log(member).await?;
            }
            if !member.is_up() {
                self.look_for_rollback(member).await?;
            }
            if is_claimed || !member.is_up() {
                self.exchange_progress(member).await?;
            }
            Ok(())
        };
        within(GREETING_PATIENCE, catch_up).await
    }

    /// Takes a node's status, and refuses a node that is another. It changes nothing there.
    pub(crate) async fn ask(&self, member: &Member) -> Result<(), StoreError> {
        let expected = self.0.pool.view().identity(member.id);
        let store = self.open_store(member, &expected).await?;
        let (asked, written) = (Instant::now(), member.state.lock().written);
        let patience = if store.is_metered() && member.is_up() { BUCKET_PATIENCE } else { STATUS_PATIENCE };
        let status = within(patience, store.status()).await?;
        if !store.is_metered() {
            let took = asked.elapsed();
            [Direction::Read, Direction::Write]
                .into_iter()
                .for_each(|way| member.meter(way).lock().ping(took));
        }
        let admitted = admit(status.identity.as_ref(), Some(&expected), status.format.min(NODE_FORMAT));
        let mut state = member.state.lock();
        state.is_anothers = status.identity.as_ref().is_some_and(|found| found.cluster != expected.cluster);
        admitted?;
        state.written = state.written.saturating_sub(written);
        state.status = status;
        Ok(())
    }

    /// A store speaks for one epoch, so it is opened again when that has changed.
    pub(crate) async fn open_store(
        &self,
        member: &Member,
        expected: &Identity,
    ) -> Result<Arc<dyn BlockStore>, StoreError> {
        if let Some((store, epoch)) = &member.state.lock().store
            && *epoch >= expected.epoch
        {
            return Ok(store.clone());
        }
        let spec = spec_of(&self.0.master, &member.record()).map_err(away)?;
        let store = self.0.connector.connect(&spec, Some(expected)).await?;
        member.state.lock().store = Some((store.clone(), expected.epoch));
        Ok(store)
    }

    /// Gives a new node its identity, unless it has another.
    async fn join(&self, member: &Member) -> Result<(), StoreError> {
        let (id, identity) = (member.id, self.0.pool.view().identity(member.id));
        let store = self.open_store(member, &identity).await?;
        // A node that does not answer must not keep the others waiting.
        within(STATUS_PATIENCE, store.status()).await?;
        let _alone = self.0.pool.joining.lock().await;
        if store.status().await?.identity.is_none() {
            if let Some(reason) = notes::in_the_way(&*store).await? {
                return Err(StoreError::WrongNode(reason));
            }
            store.write_note(Note::Identity, notes::encode(&identity)?).await?;
        }
        self.ask(member).await?;
        // Whoever stored them may still want them.
        if !store.list(None, 1).await?.is_empty() {
            self.0.catalog.inherit(id, 0).await.map_err(away)?;
        }
        if !self.0.catalog.is_shared() {
            let count =
                self.change_cluster(move |cluster| cluster.joins += u64::from(cluster.strangers.insert(id)));
            count.await.map_err(away)?;
        }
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
