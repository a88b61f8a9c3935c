//! The import beside `rclone copy`, from one source into pools that are new for each run.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anabranch_engine::ImportReport;
use anyhow::{Result, ensure};

use crate::client::{Load, Object, Request};
use crate::report::{figure, head, median, row};
use crate::rig::{ACCESS_KEY, Anabranch, Cluster, Rig, SECRET_KEY, isolated, output, scratch, seaweed};

const RUNS: usize = 3;
/// What rclone does unasked, and with as many transfers as an operator in a hurry would ask for.
const RCLONE_FLAGS: [&[&str]; 2] = [&[], &["--transfers=32", "--checkers=32", "--fast-list"]];

/// Each with its count, its size, and how the source gets them.
type Work = (&'static str, usize, u64, fn(Object) -> Request);

const WORK: [Work; 3] = [
    ("4,000 objects of 4 KiB", 4000, 4 << 10, Request::Put),
    ("2,000 objects of 64 KiB", 2000, 64 << 10, Request::Put),
    ("Four objects of 128 MiB, in parts", 4, 128 << 20, Request::PutInParts),
];

#[derive(clap::Args)]
pub struct Options {
    /// The rclone binary
    #[arg(long, value_name = "PATH")]
    rclone: PathBuf,
    /// The `weed` binary, for SeaweedFS as the source [default: another Anabranch]
    #[arg(long, value_name = "PATH")]
    seaweedfs: Option<PathBuf>,
}

pub async fn run(options: Options) -> Result<()> {
    let pool = || Anabranch { links: vec![None; 3], ..Anabranch::default() }.start();
    head(
        "Seconds to copy a bucket",
        &["Bucket", "Import", "rclone", "Ratio", "rclone, 32 transfers", "Ratio"],
    );
    for (name, count, size, put) in WORK {
        let source = match &options.seaweedfs {
            Some(weed) => seaweed(weed, &[None; 3]).await?,
            None => pool().await?.rig,
        };
        let objects = Object::set("import", count, size);
        Load::each(&source.endpoint, 8, &objects, put).await?;
        let mut seconds = [const { Vec::new() }; 1 + RCLONE_FLAGS.len()];
        for _ in 0..RUNS {
            for (way, seconds) in seconds.iter_mut().enumerate() {
                let (target, started) = (pool().await?, Instant::now());
                match way.checked_sub(1) {
                    None => import(&source, &target).await?,
                    Some(flags) => rclone(&options.rclone, &source, &target.rig, RCLONE_FLAGS[flags]).await?,
                }
                seconds.push(started.elapsed().as_secs_f64());
                Load::each(&target.rig.endpoint, 8, &objects, Request::Get).await?;
            }
        }
        let [own, plain, hurried] = seconds.map(median);
        let figures = [own, plain, own / plain, hurried, own / hurried].map(figure);
        row(&[&[name.into()], &figures[..]].concat());
    }
    Ok(())
}

async fn import(source: &Rig, target: &Cluster) -> Result<()> {
    let order = serde_json::json!({"from": url(source), "access_key": ACCESS_KEY, "secret_key": SECRET_KEY});
    target.admin.post("/import", order).await?;
    loop {
        let report: ImportReport = target.admin.get("/import").await?;
        ensure!(report.error.is_none() && report.failed == 0, "the import fails: {report:?}");
        if report.ended_ms.is_some() {
            return Ok(());
        }
        tokio::time::sleep(Duration::from_millis(25)).await;
    }
}

async fn rclone(binary: &Path, source: &Rig, target: &Rig, flags: &[&str]) -> Result<()> {
    let home = scratch()?;
    let bucket = |rig| {
        let keys = format!("access_key_id={ACCESS_KEY},secret_access_key={SECRET_KEY}");
        format!(":s3,provider=Other,env_auth=false,{keys},endpoint='{}':bench", url(rig))
    };
    let mut copy = isolated(binary, home.path());
    copy.args(["copy", &bucket(source), &bucket(target)]).args(flags);
    output(copy).await.map(drop)
}

fn url(rig: &Rig) -> String {
    format!("http://127.0.0.1:{}", rig.endpoint.port())
}
