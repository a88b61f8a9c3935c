//! A node keeps the index of its packed replicas in memory, and has to read it before it serves.

use std::path::Path;
use std::sync::Arc;

use anabranch_nodes::block::{BlockBuilder, Shape, TAG};
use anabranch_nodes::{BlockId, BlockStore, DiskStore, Identity, LocalFilesystem, Note, ReplicaName};
use anyhow::{Result, ensure};
use futures::{StreamExt, TryStreamExt, stream};
use tokio::time::Instant;

use crate::report::{figure, head, row};
use crate::rig::{scratch, start_node};

const REPLICA_BYTES: usize = 1_000;
const AT_ONCE: usize = 2_000;

#[derive(clap::Args)]
pub struct Options {
    #[arg(long, default_value_t = 1_000_000)]
    replicas: u64,
}

pub async fn run(Options { replicas }: Options) -> Result<()> {
    let parent = scratch()?;
    let dir = parent.path().join("node0");
    head(
        "A node server's start, with nothing in the page cache",
        &["Replicas", "Index", "Seconds", "Peak memory, MB"],
    );
    for (range, has_index) in [(0..0, true), (0..replicas, true), (replicas..replicas, false)] {
        let held = range.end;
        fill(&dir, range).await?;
        if !has_index {
            std::fs::remove_file(dir.join("packs/anabranch-index"))?;
        }
        tokio::task::block_in_place(|| evict(&dir.join("packs")))?;
        let started = Instant::now();
        let (node, _) = start_node(parent.path(), 0, None).await?;
        let (seconds, memory) = (started.elapsed().as_secs_f64(), node.process.peak_memory()? as f64 / 1e6);
        drop(node);
        let found = open(&dir).status().await?.packs.unwrap_or_default().replicas;
        ensure!(found == held, "the node has {found} of {held} replicas");
        row(&[
            held.to_string(),
            if has_index { "kept" } else { "removed" }.into(),
            figure(seconds),
            figure(memory),
        ]);
    }
    Ok(())
}

fn open(dir: &Path) -> DiskStore {
    DiskStore::new(Arc::new(LocalFilesystem::new(dir)))
}

async fn fill(dir: &Path, numbers: std::ops::Range<u64>) -> Result<()> {
    let store = open(dir);
    store
        .write_note(Note::Identity, serde_json::to_vec(&Identity::new("bench".into(), 1, 0))?.into())
        .await?;
    let put = |number: u64| {
        let block = BlockId::from_parts(number / 4, rand::random());
        let mut builder = BlockBuilder::new(Shape { length: REPLICA_BYTES as u64, encrypted: false });
        builder.push(&[1; REPLICA_BYTES]);
        store.put(ReplicaName { block, generation: 0 }, builder.finish(block, &|_, _| [0; TAG]))
    };
    Ok(stream::iter(numbers).map(put).buffer_unordered(AT_ONCE).try_collect().await?)
}

fn evict(dir: &Path) -> Result<()> {
    for entry in std::fs::read_dir(dir).into_iter().flatten() {
        let file = std::fs::File::open(entry?.path())?;
        file.sync_all()?;
        rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed)?;
    }
    Ok(())
}
