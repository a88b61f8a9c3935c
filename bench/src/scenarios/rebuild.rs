//! Rebuilding a lost node should use the links of all the others, and leave a client its share.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::Result;

use crate::client::{Load, Object, Request};
use crate::report::{figure, head, row};
use crate::rig::{Anabranch, Shape};

const NODES: usize = 8;
const LINK: Shape = Shape::megabytes(3.0);
const OBJECTS: usize = 1600;
const OBJECT_BYTES: u64 = 256 << 10;
/// The client's rate before the rebuild is taken over this long.
const WINDOW: Duration = Duration::from_secs(5);

pub async fn run() -> Result<()> {
    let allowed = (NODES - 1) as f64 * LINK.rate / 1e6;
    head(
        &format!("One of {NODES} nodes is lost; the others' links allow {allowed} MB/s"),
        &["Client", "Rebuilt, MB", "MB/s", "Of what the links allow, %", "Client before, MB/s", "Kept, %"],
    );
    for (name, connections) in [("None", 0), ("One connection", 1)] {
        let config = "replace_after = \"8s\"\n".into();
        let cluster = Anabranch { config, ..Anabranch::behind([Shape::UNSHAPED; NODES]) }.start().await?;
        let (rig, objects) = (&cluster.rig, Object::set("rebuild", OBJECTS, OBJECT_BYTES));
        Load::each(&rig.endpoint, 8, &objects, Request::Put).await?;
        rig.await_stored(3 * OBJECTS as u64 * OBJECT_BYTES).await?;
        cluster.admin.await_repairs().await?;
        rig.reshape([LINK; NODES]);
        // So that the gateway knows the links' new speed.
        Load::reading(&rig.endpoint, 16, WINDOW / 2, &objects).finish().await.flawless()?;
        Load::each(&rig.endpoint, 8, &Object::set("later", 32, OBJECT_BYTES), Request::Put).await?;
        cluster.admin.await_repairs().await?;

        let fullest = tokio::task::block_in_place(|| rig.nodes.iter().max_by_key(|node| node.stored()));
        fullest.iter().try_for_each(|node| node.process.kill())?;
        let before = Load::reading(&rig.endpoint, connections, WINDOW, &objects).finish().await.flawless()?;
        let first =
            cluster.admin.await_status(|status| status.repairs_queued > 0).await?.activity.repaired_bytes;
        let (started, has_ended) = (Instant::now(), Arc::new(AtomicBool::new(false)));
        let ended = has_ended.clone();
        let read = move |index: usize| {
            (!ended.load(Ordering::Relaxed)).then(|| Request::Get(objects[index % OBJECTS].clone()))
        };
        let beside = Load::start(&rig.endpoint, connections, Duration::from_hours(1), read);
        let last = cluster.admin.await_status(|status| status.repairs_queued == 0).await?;
        let (rebuilt, took) = ((last.activity.repaired_bytes - first) as f64 / 1e6, started.elapsed());
        has_ended.store(true, Ordering::Relaxed);
        let (before, beside) = (before.megabytes_a_second(), beside.finish().await.flawless()?);
        let rate = rebuilt / took.as_secs_f64();
        let client = [before, 100.0 * beside.megabytes_a_second() / before];
        let client = client.map(|value| if connections == 0 { String::new() } else { figure(value) });
        row(&[&[name.into()], &[rebuilt, rate, 100.0 * rate / allowed].map(figure)[..], &client].concat());
    }
    Ok(())
}
