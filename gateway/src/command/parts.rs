//! The parts of a gateway that its settings describe, for every command that needs one.

use std::path::Path;
use std::sync::Arc;

use anabranch_catalog::{Catalog, Clock, Node, Options};
use anabranch_config::{MasterKey, NodeSpec, Secret, Settings};
use anabranch_engine::Restore;
use anabranch_nodes::Connector;
use anyhow::{Context, Result};

use super::progress::Progress;

pub const CATALOG_FILE: &str = "catalog.db";

pub fn connector(settings: &Settings, node_secret: &Secret) -> Result<Arc<Connector>> {
    let connector = Connector::new(node_secret.clone()).packing(settings.tuning.packs);
    Ok(Arc::new(match &settings.node_ca {
        Some(file) => connector.with_ca(file).context("tls.node_ca")?,
        None => connector,
    }))
}

pub fn default_node(settings: &Settings) -> Result<NodeSpec> {
    Ok(NodeSpec { name: "local".into(), ..NodeSpec::at("node", &settings.data)? })
}

pub fn catalog_options(settings: &Settings) -> Options {
    Options { clock: Clock::system(), grace: settings.tuning.grace_period }
}

/// A restore into `directory` that overrides nothing, and shows its progress.
pub fn restore_request(
    settings: &Settings,
    directory: &Path,
    connector: Arc<Connector>,
    master_key: MasterKey,
) -> Restore {
    let progress = Progress::default();
    Restore {
        catalog_file: directory.join(CATALOG_FILE),
        options: catalog_options(settings),
        connector,
        nodes: settings.nodes.clone(),
        master_key,
        abandon_encrypted: false,
        accept_lost_writes: false,
        snapshot: None,
        without_log: false,
        progress: Arc::new(move |step, done, total| progress.show(step, done, total)),
        seed: rand::random(),
    }
}

pub async fn open_postgres(url: &Secret, settings: &Settings) -> Result<Catalog> {
    Catalog::postgres(url.expose().into(), catalog_options(settings))
        .await
        .context("cannot open the PostgreSQL catalog")
}

pub async fn open_sqlite(settings: &Settings) -> Result<Catalog> {
    let file = settings.data.join(CATALOG_FILE);
    let catalog = Catalog::sqlite(file.clone(), catalog_options(settings)).await;
    catalog.with_context(|| format!("cannot open {}", file.display()))
}

/// The named nodes, and the default one if the pool would be empty or has it already. It is named
/// again at each start so that it moves with the data directory.
pub fn nodes(settings: &Settings, known: &[Node]) -> Result<Vec<NodeSpec>> {
    let (default, mut nodes) = (default_node(settings)?, settings.nodes.clone());
    let is_first = known.is_empty() && nodes.is_empty();
    let is_here = settings.data.join("node").exists()
        && known.iter().any(|node| node.name == default.name && node.location.ends_with("/node"))
        && nodes.iter().all(|node| node.name != default.name && node.location != default.location);
    nodes.extend((is_first || is_here).then_some(default));
    Ok(nodes)
}
