//! What a gateway can refuse without contacting anything. It reads files, so it blocks, and it changes none.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::Path;

use anabranch_catalog::{Catalog, Glimpse, Node, NodeState, staying};
use anabranch_config::{
    NodeKind, Overrides, ROOT_ACCOUNT, STANDARD_TIER, SecretName, SecretSource, Settings, TlsFiles, counted,
};
use anabranch_engine::{default_account_id, refuse_unusable_catalog};
use anabranch_nodes::{Certificate, Connector};
use anyhow::{Context, Result, bail};

use super::parts::{self, CATALOG_FILE};
use super::{log, process};

/// The settings, with the one check that needs the placement rules.
pub fn load(overrides: Overrides) -> Result<Settings> {
    let file = overrides.config.clone().unwrap_or_default();
    let mut settings = Settings::load(overrides)?;
    settings.declare_from(&std::env::vars_os().collect())?;
    anabranch_placement::Orderings::parse(&settings.tuning.weight_orderings)
        .with_context(|| format!("{}: weight_orderings", file.display()))?;
    Ok(settings)
}

/// Everything but what an existing catalog holds.
pub fn check(settings: &Settings, source: &SecretSource) -> Result<()> {
    log::level()?;
    addresses(settings.listen, settings.admin_listen)?;
    // On one port, even of two addresses, a name could lead from a website to the console's origin.
    let taken = [settings.listen.port(), settings.admin_listen.port()];
    if let Some(address) = settings.website_listen.filter(|it| it.port() != 0 && taken.contains(&it.port())) {
        bail!(
            "cannot serve websites on {address}: they need a port of their own; choose another with \
             --website-listen"
        );
    }
    process::check_directory(&settings.data, "--data")?;
    if let Some(TlsFiles { certificate, key }) = &settings.tls {
        Certificate::load(certificate, key).context("cannot serve HTTPS")?;
    }
    parts::connector(settings, &SecretName::NodeSecret.generate())?;
    for node in &settings.nodes {
        Connector::check(node).with_context(|| format!("node {}", node.name))?;
    }
    let has_file = settings.data.join(CATALOG_FILE).try_exists()?;
    source.check(settings.catalog.is_some() || !has_file)?;
    accounts(settings, source)?;
    anabranch_admin::declarations::check(settings)?;
    match &settings.catalog {
        Some(url) => Catalog::check_url(url.expose()).context("cannot open the PostgreSQL catalog"),
        None if has_file => Ok(()),
        None => pool(settings, &[]),
    }
}

/// Holds the settings against the SQLite catalog, if there is one. A gateway that starts does so by itself.
pub fn check_catalog(settings: &Settings, source: &SecretSource) -> Result<()> {
    let file = settings.data.join(CATALOG_FILE);
    if settings.catalog.is_some() || !file.try_exists()? {
        return Ok(());
    }
    let glimpse = Catalog::glimpse(&file).with_context(|| format!("cannot open {}", file.display()))?;
    let Some(Glimpse { cluster, nodes, .. }) = glimpse else { return pool(settings, &[]) };
    if let Some(master_key) = source.master_key()? {
        refuse_unusable_catalog(&cluster, &master_key)?;
    }
    node_secret(source, &nodes)?;
    if nodes.is_empty() { Ok(()) } else { pool(settings, &nodes) }
}

/// A secret that is generated now cannot be the one that the `known` node servers have.
pub fn node_secret(source: &SecretSource, known: &[Node]) -> Result<()> {
    let has_joined = |node: &&Node| !matches!(node.state, NodeState::Joining | NodeState::Removed);
    let server =
        known.iter().filter(has_joined).find(|node| NodeKind::of(&node.location) == NodeKind::Server);
    match (server, source.find(SecretName::NodeSecret)?) {
        (Some(server), None) => bail!(
            "ANABRANCH_NODE_SECRET is not set and {} is missing; supply the secret that the node server at \
             {} runs with",
            source.path(SecretName::NodeSecret).display(),
            server.location
        ),
        _ => Ok(()),
    }
}

fn addresses(s3: SocketAddr, admin: SocketAddr) -> Result<()> {
    let covers = |one: SocketAddr, other: SocketAddr| {
        one.ip() == other.ip() || (one.ip().is_unspecified() && (one.is_ipv6() || other.is_ipv4()))
    };
    if s3.port() != 0 && s3.port() == admin.port() && (covers(s3, admin) || covers(admin, s3)) {
        bail!("cannot listen on {admin}: the S3 port {s3} has that port; choose another with --admin-listen");
    }
    Ok(())
}

fn accounts(settings: &Settings, source: &SecretSource) -> Result<()> {
    let root_key = source.find(SecretName::AccessKey)?;
    let is_root_s = |id: &str| root_key.as_ref().is_some_and(|key| key.expose() == id);
    if let Some(key) = settings.keys.iter().find(|key| is_root_s(&key.access_key)) {
        bail!("the declared key {} has the id of the root account's key; give it another", key.access_key);
    }
    let mut owners = BTreeMap::from([(default_account_id(ROOT_ACCOUNT), ROOT_ACCOUNT)]);
    for account in &settings.accounts {
        let name = &account.name;
        if is_root_s(&account.access_key) {
            bail!("account {name} has the access key of the root account; give it another");
        }
        if let Some(other) =
            owners.insert(account.id.clone().unwrap_or_else(|| default_account_id(name)), name)
        {
            bail!("account {name} has the id of account {other}; give it another, or leave `id` out");
        }
    }
    Ok(())
}

/// A `known` directory may be out of reach, as a failed disk is. A new one may not.
fn pool(settings: &Settings, known: &[Node]) -> Result<()> {
    let mut new = parts::nodes(settings, known)?;
    new.retain(|spec| known.iter().all(|node| node.name != spec.name && node.location != spec.location));
    for node in new.iter().filter(|node| NodeKind::of(&node.location) == NodeKind::Directory) {
        process::check_directory(Path::new(&node.location), "--node")?;
    }
    let moved =
        |node: &&Node| settings.nodes.iter().any(|spec| spec.name == node.name && spec.tier == STANDARD_TIER);
    let nodes = staying(known, STANDARD_TIER).count()
        + known.iter().filter(|node| node.tier != STANDARD_TIER).filter(moved).count()
        + new.iter().filter(|node| node.tier == STANDARD_TIER).count();
    match settings.tuning.replicas.filter(|count| usize::from(*count) > nodes) {
        Some(count) => bail!(
            "{count} replicas cannot be kept: the tier {STANDARD_TIER} has {}; add nodes, or lower \
             `replicas`",
            counted(nodes, "node", "nodes")
        ),
        None => Ok(()),
    }
}
