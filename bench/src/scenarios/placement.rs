//! An object is written while three usually slow nodes look fastest, and read once they are slow again.

use std::time::Duration;

use anabranch_engine::PoolReport;
use anabranch_placement::{Candidate, Deal, NodeOutlook, Orderings, goodness};
use anyhow::Result;
use futures::future::try_join_all;
use rand::SeedableRng;
use rand::seq::index;
use rand_pcg::Pcg64;
use tokio::time::{Instant, sleep};

use crate::baselines::sharing::Sharing;
use crate::baselines::{Direct, Stored};
use crate::client::{Load, Object, Request};
use crate::report::{figure, head, row};
use crate::rig::{Anabranch, Cluster, Shape};

/// Megabytes a second.
const USUAL: [f64; 6] = [40.0, 40.0, 40.0, 8.0, 8.0, 8.0];
const SPELL: [f64; 6] = [40.0, 40.0, 40.0, 80.0, 80.0, 80.0];
const USUAL_LASTS: Duration = Duration::from_millis(4_300);
const SPELL_LASTS: Duration = Duration::from_millis(1_000);
const BLOCKS: usize = 96;
const BLOCK_BYTES: u64 = 1 << 20;

pub async fn run() -> Result<()> {
    let columns = [
        "Replicas",
        "Anabranch, by GET",
        "Anabranch",
        "Random",
        "Best single node",
        "Goodness without the forecast",
    ];
    head(
        "Seconds to read 96 MiB from six nodes. All but the GET use the same reader, `Conservative`",
        &columns,
    );
    // The clusters wait out their history together, and are then measured one at a time.
    let clusters = try_join_all([1, 2, 3].map(with_history)).await?;
    for (replicas, (cluster, object, pool)) in (1..).zip(clusters) {
        let seconds = measure(&cluster, &object, &pool, replicas).await?;
        row(&[vec![replicas.to_string()], seconds.into_iter().map(figure).collect()].concat());
    }
    Ok(())
}

/// Runs a cluster through four spells under light reads, and writes the object in a fifth. Also gives the
/// gateway's measurements at that moment.
async fn with_history(replicas: usize) -> Result<(Cluster, Object, PoolReport)> {
    let setup = Anabranch {
        config: format!("replicas = {replicas}"),
        ..Anabranch::behind(USUAL.map(Shape::megabytes))
    };
    let cluster = setup.start().await?;
    let (rig, earlier) = (&cluster.rig, [Object::new("earlier", 24 << 20)]);
    Load::each(&rig.endpoint, 1, &earlier, Request::Put).await?;
    let phases = async {
        for spell in 0..5 {
            rig.reshape(USUAL.map(Shape::megabytes));
            sleep(USUAL_LASTS).await;
            rig.reshape(SPELL.map(Shape::megabytes));
            // The last spell lasts until the gateway has measured it.
            sleep(if spell == 4 { 2 * SPELL_LASTS } else { SPELL_LASTS }).await;
        }
    };
    let reads = async {
        loop {
            if let Err(error) = rig.endpoint.connection().get(&earlier[0]).await {
                break error;
            }
            sleep(Duration::from_millis(500)).await;
        }
    };
    tokio::select! {
        () = phases => {}
        error = reads => return Err(error),
    }
    let (pool, object) =
        (cluster.admin.get("/nodes").await?, Object::new("later", BLOCKS as u64 * BLOCK_BYTES));
    rig.endpoint.connection().put(&object).await?;
    rig.await_stored(replicas as u64 * (object.size + earlier[0].size)).await?;
    Ok((cluster, object, pool))
}

async fn measure(cluster: &Cluster, object: &Object, pool: &PoolReport, replicas: usize) -> Result<Vec<f64>> {
    let (direct, rng) = (Direct::new(cluster).await?, &mut Pcg64::seed_from_u64(1));
    let mut deal = Deal::new(&without_forecast(pool), replicas, None, false, rng);
    let baselines: [Vec<Vec<usize>>; 3] = [
        (0..BLOCKS).map(|_| index::sample(rng, USUAL.len(), replicas).into_vec()).collect(),
        vec![vec![0]; BLOCKS],
        (0..BLOCKS).map(|_| deal.next(rng).into_iter().map(|node| node as usize).collect()).collect(),
    ];
    let mut placements = vec![Stored::of(cluster, std::slice::from_ref(object)).await?];
    cluster.rig.reshape([Shape::UNSHAPED; 6]);
    for holders in baselines {
        placements
            .push(try_join_all(holders.into_iter().map(|holders| direct.write(BLOCK_BYTES, holders))).await?);
    }
    cluster.rig.reshape(USUAL.map(Shape::megabytes));
    let mut seconds = vec![
        Load::each(&cluster.rig.endpoint, 1, std::slice::from_ref(object), Request::Get).await?.seconds(),
    ];
    for blocks in placements {
        let started = Instant::now();
        Sharing::Conservative.read(&direct, &blocks, &USUAL).await?;
        seconds.push(started.elapsed().as_secs_f64());
    }
    Ok(seconds)
}

/// The nodes as the production code scores them, from the gateway's latest measurements alone.
fn without_forecast(pool: &PoolReport) -> Vec<Candidate> {
    let now = pool.nodes.iter().map(|node| NodeOutlook {
        read_rate: node.read.rate.unwrap_or_default(),
        write_rate: node.write.rate.unwrap_or_default(),
        free_fraction: node.free_bytes as f64 / node.capacity_bytes as f64,
        load: node.io_busy.unwrap_or_default(),
        requests: node.read.in_flight.into(),
        latency: Duration::from_secs_f64(node.read.latency_seconds),
    });
    let now: Vec<NodeOutlook> = now.collect();
    let scores = goodness::score(&now, &Orderings::default());
    let candidate = |index: usize| Candidate {
        node: index as i64,
        zone: index as u32,
        goodness: scores.nodes[index].total,
        read_rate: now[index].read_rate,
        write_rate: now[index].write_rate,
        read_latency: now[index].latency,
        write_latency: now[index].latency,
        free: pool.nodes[index].free_bytes,
        capacity: pool.nodes[index].capacity_bytes,
        measured: true,
    };
    (0..now.len()).map(candidate).collect()
}
