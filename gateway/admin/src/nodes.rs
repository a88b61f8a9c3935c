//! Routes that show the nodes and change the pool.

use std::collections::BTreeMap;

use anabranch_config::{NodeKind, NodeSpec, Secret};
use anabranch_engine::{HistoryPoint, NodeReport, PoolReport};
use axum::Json;
use axum::extract::{Path, Query};
use axum::response::NoContent;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

use crate::error::{Answer, Code, Done};
use crate::state::{Routes, State};

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewNode {
    /// A URL, or an absolute path on the gateway's machine.
    pub location: String,
    pub name: Option<String>,
    pub zone: Option<String>,
    pub tier: Option<String>,
    pub capacity_bytes: Option<u64>,
    /// Endpoint, credentials and the like, for a cloud bucket.
    #[serde(default)]
    #[schema(value_type = BTreeMap<String, String>)]
    pub options: BTreeMap<String, Secret>,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
struct Replacement {
    /// Take the disk even if it holds another cluster's data, which is then erased.
    #[serde(default)]
    erase: bool,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Removal {
    /// Also remove a draining node on which only unreadable replicas are left. Its files are not touched.
    #[serde(default)]
    abandon_unreadable: bool,
}

pub(crate) fn routes() -> Routes {
    Routes::new()
        .routes(routes!(list_nodes, add_node))
        .routes(routes!(remove_node))
        .routes(routes!(node_history))
        .routes(routes!(drain_node))
        .routes(routes!(undrain_node))
        .routes(routes!(replace_node))
}

/// Each node's measurements, forecast and goodness, and the weights behind that.
#[utoipa::path(get, path = "/nodes", responses((status = OK, body = PoolReport)))]
async fn list_nodes(admin: State) -> Answer<PoolReport> {
    Ok(Json(admin.engine.nodes().await?))
}

/// Adds a node that is reachable and empty.
#[utoipa::path(post, path = "/nodes", responses((status = OK, body = NodeReport)))]
async fn add_node(admin: State, Json(new): Json<NewNode>) -> Answer<NodeReport> {
    if NodeKind::of(&new.location) == NodeKind::Directory && !new.location.starts_with('/') {
        let remedy = "give a URL like \"http://host:9100\", or an absolute path on the gateway's machine";
        return Err(Code::Invalid.because(format!("location: {remedy}")));
    }
    let found = NodeSpec::at(&new.location, "/".as_ref())?;
    let spec = NodeSpec {
        name: new.name.unwrap_or(found.name),
        location: found.location,
        zone: new.zone,
        tier: new.tier.map_or(found.tier, |tier| tier.to_ascii_uppercase()),
        capacity: new.capacity_bytes,
        options: new.options,
    };
    spec.validate()?;
    admin.engine.add_node(spec.clone()).await?;
    let added = admin.engine.nodes().await?.nodes.into_iter().find(|node| node.location == spec.location);
    added.map(Json).ok_or_else(|| Code::Refused.because("the node was removed again"))
}

/// Forgets a drained node.
#[utoipa::path(delete, path = "/nodes/{name}", params(("name" = String, Path), Removal), responses((status = NO_CONTENT)))]
async fn remove_node(admin: State, name: Path<String>, removal: Query<Removal>) -> Done {
    match removal.abandon_unreadable {
        true => admin.engine.abandon_node(&name).await?,
        false => admin.engine.remove_node(&name).await?,
    }
    Ok(NoContent)
}

/// A node's rates and loads over time, oldest first.
#[utoipa::path(get, path = "/nodes/{name}/history", params(("name" = String, Path)), responses((status = OK, body = [HistoryPoint])))]
async fn node_history(admin: State, name: Path<String>) -> Answer<Vec<HistoryPoint>> {
    Ok(Json(admin.engine.node_history(&name)?))
}

/// Starts moving every replica off a node. Refused if the replica count could not be kept.
#[utoipa::path(post, path = "/nodes/{name}/drain", params(("name" = String, Path)), responses((status = NO_CONTENT)))]
async fn drain_node(admin: State, name: Path<String>) -> Done {
    admin.engine.drain_node(&name).await?;
    Ok(NoContent)
}

/// Takes a draining or drained node back into use.
#[utoipa::path(post, path = "/nodes/{name}/undrain", params(("name" = String, Path)), responses((status = NO_CONTENT)))]
async fn undrain_node(admin: State, name: Path<String>) -> Done {
    admin.engine.undrain_node(&name).await?;
    Ok(NoContent)
}

/// Takes a wiped or new disk as this node. What it lacks is rebuilt.
#[utoipa::path(post, path = "/nodes/{name}/replace", params(("name" = String, Path), Replacement), responses((status = NO_CONTENT)))]
async fn replace_node(admin: State, name: Path<String>, replacement: Query<Replacement>) -> Done {
    admin.engine.replace_node(&name, replacement.erase).await?;
    Ok(NoContent)
}
