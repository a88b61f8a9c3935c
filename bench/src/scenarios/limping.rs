//! One slow or frozen node should not hold up requests that the others can serve.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::time::{Instant, sleep};

use crate::baselines::{Direct, Stored};
use crate::client::{Load, Object, Request, Samples};
use crate::report::{figure, head, row};
use crate::rig::{Anabranch, Node, Rig, Shape};

const CLIENTS: usize = 4;
const OBJECT_BYTES: u64 = 256 << 10;
const OBJECTS: usize = 128;
const PHASE: Duration = Duration::from_secs(2);
const RECOVERY_LIMIT: Duration = Duration::from_secs(20);

#[derive(Clone, Copy, PartialEq)]
pub enum Fault {
    Slow,
    Frozen,
}

pub enum Traffic {
    Get,
    Put,
    /// Objects that live in the catalog, so that only the commit log reaches the nodes.
    SmallPut,
    /// A baseline's reads of these blocks, each sent to so many replicas at once.
    FixedDoc(usize, Arc<Direct>, Vec<Stored>),
}

/// The same traffic before and during a fault.
pub struct Episode {
    pub healthy: Samples,
    pub limping: Samples,
    victim: usize,
    /// What the links carried while all was healthy.
    carried: u64,
}

impl Fault {
    pub fn name(self) -> &'static str {
        match self {
            Self::Slow => "at 1 MB/s",
            Self::Frozen => "frozen",
        }
    }

    fn set(self, node: &Node, on: bool) -> Result<()> {
        match self {
            Self::Slow => node.link.reshape(if on { Shape::megabytes(1.0) } else { Shape::UNSHAPED }),
            Self::Frozen if on => node.process.freeze()?,
            Self::Frozen => node.process.thaw()?,
        }
        Ok(())
    }
}

impl Traffic {
    pub fn name(&self) -> String {
        match self {
            Self::Get => "GET".into(),
            Self::Put => "PUT".into(),
            Self::SmallPut => "PUT of 4 KiB".into(),
            Self::FixedDoc(doc, ..) => format!("Read at a fixed DOC of {doc}"),
        }
    }

    fn start(&self, rig: &Rig, label: &'static str, duration: Duration) -> Load {
        match self {
            Self::Get => Load::reading(&rig.endpoint, CLIENTS, duration, &objects()),
            Self::Put | Self::SmallPut => {
                let size = if matches!(self, Self::Put) { OBJECT_BYTES } else { 4 << 10 };
                Load::start(&rig.endpoint, CLIENTS, duration, move |index| {
                    Some(Request::Put(Object::new(format!("{label}/{size}/{index}"), size)))
                })
            }
            Self::FixedDoc(doc, direct, blocks) => {
                let (doc, direct, blocks) = (*doc, direct.clone(), blocks.clone());
                Load::start(&rig.endpoint, CLIENTS, duration, move |index| {
                    let (direct, block) = (direct.clone(), blocks[index % OBJECTS].clone());
                    Some(Request::Direct(Box::pin(async move { direct.race(&block, doc, |_| 1.0).await })))
                })
            }
        }
    }

    fn writes(&self) -> bool {
        matches!(self, Self::Put | Self::SmallPut)
    }

    /// The bytes that each node's link has carried in this traffic's direction since `before`.
    fn carried(&self, rig: &Rig, before: &[u64]) -> Vec<u64> {
        let total = |node: &Node| if self.writes() { node.link.written() } else { node.link.read() };
        rig.nodes
            .iter()
            .enumerate()
            .map(|(index, node)| total(node) - before.get(index).unwrap_or(&0))
            .collect()
    }
}

impl Episode {
    /// Throughput under the fault, as a percentage of healthy.
    pub fn kept(&self) -> f64 {
        100.0 * self.limping.megabytes_a_second() / self.healthy.megabytes_a_second()
    }
}

pub async fn run() -> Result<()> {
    let columns = [
        "Traffic",
        "Busiest node",
        "Healthy, MB/s",
        "Extra bytes, %",
        "Kept, %",
        "Slowest, ms",
        "Failures",
        "In use again, s",
    ];
    head("Four clients and objects of 256 KiB on three nodes", &columns);
    for fault in [Fault::Slow, Fault::Frozen] {
        let cluster = Anabranch::behind([Shape::UNSHAPED; 3]).start().await?;
        let (rig, direct) = (&cluster.rig, Direct::new(&cluster).await?);
        prepare(rig).await?;
        let blocks = Stored::of(&cluster, &objects()).await?;
        let fixed = |doc| Traffic::FixedDoc(doc, direct.clone(), blocks.clone());
        for traffic in [fixed(1), fixed(3), Traffic::Get, Traffic::Put, Traffic::SmallPut] {
            let episode = episode(rig, &traffic, fault, PHASE).await?;
            let copies = if traffic.writes() { 3 } else { 1 };
            let extra = episode.carried as f64 / (copies * episode.healthy.bytes()) as f64 - 1.0;
            let recovery = match traffic {
                Traffic::FixedDoc(..) => String::new(),
                _ => recovery(rig, &traffic, episode.victim).await.map_or("never".into(), figure),
            };
            let figures = [
                episode.healthy.megabytes_a_second(),
                100.0 * extra,
                episode.kept(),
                episode.limping.slowest_ms(),
            ];
            let last = [episode.limping.failures().to_string(), recovery];
            row(&[&[traffic.name(), fault.name().into()][..], &figures.map(figure), &last].concat());
        }
    }
    Ok(())
}

/// Stores the objects that the GETs read.
pub async fn prepare(rig: &Rig) -> Result<()> {
    Load::each(&rig.endpoint, CLIENTS, &objects(), Request::Put).await?;
    rig.await_stored(3 * OBJECTS as u64 * OBJECT_BYTES).await
}

/// Runs the traffic for `duration`, and again with the fault on the node that was busiest. The fault ends
/// with the traffic, so a request that waits it out shows as taking `duration`.
pub async fn episode(rig: &Rig, traffic: &Traffic, fault: Fault, duration: Duration) -> Result<Episode> {
    let before = traffic.carried(rig, &[]);
    let healthy = traffic.start(rig, "healthy", duration).finish().await.flawless()?;
    let carried = traffic.carried(rig, &before);
    let victim = (0..carried.len()).max_by_key(|&node| carried[node]).context("there are no nodes")?;
    fault.set(&rig.nodes[victim], true)?;
    let load = traffic.start(rig, "limping", duration);
    sleep(duration).await;
    fault.set(&rig.nodes[victim], false)?;
    Ok(Episode { healthy, limping: load.finish().await, victim, carried: carried.iter().sum() })
}

/// The seconds until the node carries a tenth of the traffic again, which probes alone cannot account for.
async fn recovery(rig: &Rig, traffic: &Traffic, victim: usize) -> Option<f64> {
    let (started, _load) = (Instant::now(), traffic.start(rig, "recovering", RECOVERY_LIMIT));
    while started.elapsed() < RECOVERY_LIMIT {
        let before = traffic.carried(rig, &[]);
        sleep(Duration::from_millis(250)).await;
        let carried = traffic.carried(rig, &before);
        if 10 * carried[victim] > carried.iter().sum() {
            return Some(started.elapsed().as_secs_f64());
        }
    }
    None
}

fn objects() -> Vec<Object> {
    Object::set("read", OBJECTS, OBJECT_BYTES)
}
