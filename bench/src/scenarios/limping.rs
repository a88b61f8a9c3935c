//! One slow or frozen node should not hold up requests that the others can serve.

use std::time::Duration;

use anyhow::{Context, Result};

use crate::client::{Load, Object, Request, Samples};
use crate::rig::{Node, Rig, Shape};

const CLIENTS: usize = 4;
const OBJECT_BYTES: u64 = 256 << 10;
const OBJECTS: usize = 128;

#[derive(Clone, Copy, PartialEq)]
pub enum Fault {
    Slow,
    Frozen,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Traffic {
    Get,
    Put,
}

/// The same traffic before and during a fault.
pub struct Episode {
    pub healthy: Samples,
    pub limping: Samples,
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
    pub fn name(self) -> &'static str {
        match self {
            Self::Get => "GET",
            Self::Put => "PUT",
        }
    }

    fn start(self, rig: &Rig, label: &str, duration: Duration) -> Load {
        let (label, stored) = (label.to_owned(), Object::set("read", OBJECTS, OBJECT_BYTES));
        Load::start(&rig.endpoint, CLIENTS, duration, move |index| {
            Some(match self {
                Self::Get => Request::Get(stored[index % OBJECTS].clone()),
                Self::Put => Request::Put(Object::new(format!("{label}/{index}"), OBJECT_BYTES)),
            })
        })
    }

    fn carried(self, node: &Node) -> u64 {
        match self {
            Self::Get => node.link.read(),
            Self::Put => node.link.written(),
        }
    }
}

impl Episode {
    /// Throughput under the fault, as a percentage of healthy.
    pub fn kept(&self) -> f64 {
        100.0 * self.limping.megabytes_a_second() / self.healthy.megabytes_a_second()
    }
}

/// Stores the objects that the GETs read.
pub async fn prepare(rig: &Rig) -> Result<()> {
    Load::each(&rig.endpoint, CLIENTS, &Object::set("read", OBJECTS, OBJECT_BYTES), Request::Put).await?;
    rig.await_stored(3 * OBJECTS as u64 * OBJECT_BYTES).await
}

/// Runs the traffic for `duration`, and again with the fault on the node that was busiest. The fault ends
/// with the traffic, so a request that waits it out shows as taking `duration`.
pub async fn episode(rig: &Rig, traffic: Traffic, fault: Fault, duration: Duration) -> Result<Episode> {
    let before: Vec<u64> = rig.nodes.iter().map(|node| traffic.carried(node)).collect();
    let healthy = traffic.start(rig, "healthy", duration).finish().await.flawless()?;
    let busiest = rig.nodes.iter().zip(before).max_by_key(|(node, before)| traffic.carried(node) - before);
    let (victim, _) = busiest.context("there are no nodes")?;
    fault.set(victim, true)?;
    let load = traffic.start(rig, "limping", duration);
    tokio::time::sleep(duration).await;
    fault.set(victim, false)?;
    Ok(Episode { healthy, limping: load.finish().await })
}
