//! The loads of the even scenario: writes and reads by size, multipart uploads, listings and deletes.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::Result;

use super::disk;
use super::figures::Figures;
use crate::client::{Endpoint, Load, Object, Request, Samples};

const PAGE_KEYS: usize = 1_000;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Work {
    #[value(name = "4k")]
    Tiny,
    #[value(name = "64k")]
    Small,
    #[value(name = "1m")]
    Medium,
    #[value(name = "256m")]
    Large,
    Multipart,
    /// Listing and deleting
    Keys,
}

#[derive(Clone, Copy)]
struct Transfers {
    name: &'static str,
    size: u64,
    connections: usize,
}

impl Work {
    fn transfers(self) -> Option<Transfers> {
        let (name, size, connections) = match self {
            Self::Tiny => ("4 KiB, 16 connections", 4 << 10, 16),
            Self::Small => ("64 KiB, 16 connections", 64 << 10, 16),
            Self::Medium => ("1 MiB, 8 connections", 1 << 20, 8),
            Self::Large => ("256 MiB, one connection", 256 << 20, 1),
            Self::Multipart => ("64 MiB in parts of 8 MiB, 4 connections", 64 << 20, 4),
            Self::Keys => return None,
        };
        Some(Transfers { name, size, connections })
    }
}

impl Transfers {
    fn figure(self, verb: &str, objects_a_second: f64) -> (String, f64) {
        let Self { name, size, .. } = self;
        match size {
            ..0x10_0000 => (format!("{verb} {name}, a second"), objects_a_second),
            _ => (format!("{verb} {name}, MB/s"), objects_a_second * size as f64 / 1e6),
        }
    }
}

/// What the disk under `dir` takes of those uploads that become files on the nodes. It blocks.
pub fn disk_alone(dir: &Path, work: &[Work], duration: Duration) -> Result<Figures> {
    let on_nodes = work.iter().filter(|work| **work != Work::Tiny).filter_map(|work| work.transfers());
    let figure = |transfers: Transfers| {
        let rate = disk::durable_writes(dir, transfers.size, transfers.connections, duration)?;
        Ok(transfers.figure("PUT", rate))
    };
    on_nodes.map(figure).collect()
}

/// Gives the figures, and the objects that are left in the bucket.
pub async fn measure(
    endpoint: &Endpoint,
    work: &[Work],
    duration: Duration,
) -> Result<(Figures, Vec<Object>)> {
    let run = SystemTime::UNIX_EPOCH.elapsed()?.as_millis();
    let (mut figures, mut left) = (Figures::new(), Vec::new());
    for (part, &work) in work.iter().enumerate() {
        let prefix = format!("anabranch-bench-{run}/{part}");
        let Some(transfers @ Transfers { size, connections, .. }) = work.transfers() else {
            figures.extend(list_and_delete(endpoint, prefix, duration).await?);
            continue;
        };
        let rate = |verb, samples: &Samples| transfers.figure(verb, samples.requests_a_second());
        let object = Arc::new(move |index: usize| Object::new(format!("{prefix}/{index}"), size));
        let put = if work == Work::Multipart { Request::PutInParts } else { Request::Put };
        let (to_put, to_get) = (object.clone(), object.clone());
        let puts = Load::start(endpoint, connections, duration, move |index| Some(put(to_put(index))));
        let puts = puts.finish().await.flawless()?;
        let count = puts.0.len();
        let get = move |index: usize| Some(Request::Get(to_get(index.checked_rem(count)?)));
        let gets = Load::start(endpoint, connections, duration, get).finish().await.flawless()?;
        figures.extend([rate("PUT", &puts), rate("GET", &gets)]);
        left.extend((0..count).map(&*object));
    }
    Ok((figures, left))
}

async fn list_and_delete(endpoint: &Endpoint, prefix: String, duration: Duration) -> Result<Figures> {
    let objects = Object::set(&prefix, PAGE_KEYS, 8 << 10);
    Load::each(endpoint, 16, &objects, Request::Put).await?;
    let list = move |_| Some(Request::List { prefix: format!("{prefix}/"), keys: PAGE_KEYS });
    let lists = Load::start(endpoint, 4, duration, list).finish().await.flawless()?;
    let deletes = Load::each(endpoint, 16, &objects, Request::Delete).await?;
    Ok(vec![
        ("List 1,000 keys, 4 connections, a second".into(), lists.requests_a_second()),
        ("DELETE, 16 connections, a second".into(), deletes.requests_a_second()),
    ])
}
