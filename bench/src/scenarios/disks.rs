//! On a spinning disk every piece of a read costs a seek, and every sync costs one or three.

use std::time::Duration;

use anyhow::Result;
use rand::SeedableRng;
use rand::seq::SliceRandom;
use rand_pcg::Pcg64;

use crate::client::{Load, Object, Request, Samples};
use crate::report::{figure, head, row};
use crate::rig::{Anabranch, Cluster, Disk, Drive};

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;
const DISKS: [Drive; 3] = [Drive::SPINNING; 3];
const MIXED: [Drive; 3] = [Drive::SOLID, Drive::SPINNING, Drive::SPINNING];
/// The nodes report what they measure once a second, so each load runs this long before it counts.
const WARM_UP: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
pub struct Options {
    /// How long each load lasts
    #[arg(long, default_value = "4s", value_parser = humantime::parse_duration)]
    duration: Duration,
    /// A line for the gateway's configuration, such as `packs = false`
    #[arg(long, value_name = "LINE")]
    setting: Vec<String>,
    #[arg(long, value_delimiter = ',', default_value = "64k,1m,256m,64m,mixed,idle")]
    work: Vec<Work>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Work {
    #[value(name = "64k")]
    Small,
    #[value(name = "1m")]
    Medium,
    #[value(name = "256m")]
    Large,
    #[value(name = "64m")]
    SeveralLarge,
    /// Reads of a small hot set, with and without an SSD
    Mixed,
    Idle,
}

/// A pool, and the objects that have been written to it.
struct Pool {
    cluster: Cluster,
    size: u64,
    objects: Vec<Object>,
    duration: Duration,
}

pub async fn run(options: Options) -> Result<()> {
    head(
        "Three modelled disks; counts are for one request, on all disks",
        &["Work", "Rate", "Seeks", "Syncs"],
    );
    for work in &options.work {
        let pool = |drives, size| Pool::start(&options, drives, size);
        match work {
            Work::Small => {
                let mut pool = pool(DISKS, 64 * KIB).await?;
                pool.put("PUT 64 KiB, 16 connections", 16).await?;
                pool.put("PUT 64 KiB, 64 connections", 64).await?;
                pool.get("GET 64 KiB, 16 connections", 16).await?;
            }
            Work::Medium => {
                let mut pool = pool(DISKS, MIB).await?;
                pool.put("PUT 1 MiB, 8 connections", 8).await?;
                pool.get("GET 1 MiB, 8 connections", 8).await?;
            }
            Work::Large => {
                let mut pool = pool(DISKS, 256 * MIB).await?;
                pool.put("PUT 256 MiB, one connection", 1).await?;
                pool.get("GET 256 MiB, one connection", 1).await?;
            }
            Work::SeveralLarge => {
                let mut pool = pool(DISKS, 64 * MIB).await?;
                pool.fill(8, 1).await?;
                pool.get("GET 64 MiB, 4 connections", 4).await?;
            }
            Work::Mixed => {
                for (drives, name) in [(DISKS, "three disks"), (MIXED, "one SSD and two disks")] {
                    let mut pool = pool(drives, 16 * KIB).await?;
                    pool.fill(200, 16).await?;
                    pool.get(&format!("GET 16 KiB of 200 hot objects, 16 connections, {name}"), 16).await?;
                }
            }
            Work::Idle => pool(DISKS, MIB).await?.idle().await?,
        }
    }
    Ok(())
}

impl Pool {
    async fn start(options: &Options, drives: [Drive; 3], size: u64) -> Result<Self> {
        let config = options.setting.iter().map(|line| format!("{line}\n")).collect();
        let cluster = Anabranch { drives: drives.into(), config, ..Anabranch::default() }.start().await?;
        Ok(Self { cluster, size, objects: Vec::new(), duration: options.duration })
    }

    async fn fill(&mut self, count: usize, connections: usize) -> Result<()> {
        self.objects = Object::set("filled", count, self.size);
        Load::each(&self.cluster.rig.endpoint, connections, &self.objects, Request::Put).await.map(drop)
    }

    async fn put(&mut self, name: &str, connections: usize) -> Result<()> {
        for (duration, counts) in [(WARM_UP, false), (self.duration, true)] {
            let (size, first, before) = (self.size, self.objects.len(), self.counts());
            let object = move |index: usize| Object::new(format!("put/{}", first + index), size);
            let put = move |index| Some(Request::Put(object(index)));
            let puts = Load::start(&self.cluster.rig.endpoint, connections, duration, put);
            let puts = puts.finish().await.flawless()?;
            self.objects.extend((0..puts.0.len()).map(object));
            self.cluster.cool_disks().await?;
            if counts {
                self.print(name, &puts, before);
            }
        }
        Ok(())
    }

    /// In random order, so that no read follows the last on the disk by luck.
    async fn get(&mut self, name: &str, connections: usize) -> Result<()> {
        self.objects.shuffle(&mut Pcg64::seed_from_u64(0));
        let read = async |duration| {
            self.cluster.cool_disks().await?;
            let (before, endpoint) = (self.counts(), &self.cluster.rig.endpoint);
            let gets = Load::reading(endpoint, connections, duration, &self.objects).finish().await;
            anyhow::Ok((gets.flawless()?, before))
        };
        read(WARM_UP).await?;
        let (gets, before) = read(self.duration).await?;
        self.print(name, &gets, before);
        Ok(())
    }

    /// A disk sleeps only if nothing at all touches it.
    async fn idle(mut self) -> Result<()> {
        self.fill(64, 8).await?;
        tokio::time::sleep(Duration::from_secs(75)).await;
        let before = self.counts();
        tokio::time::sleep(Duration::from_secs(90)).await;
        let [seeks, syncs] = [0, 1].map(|at| (self.counts()[at] - before[at]).to_string());
        row(&["No request for 90 s, in all".into(), String::new(), seeks, syncs]);
        Ok(())
    }

    /// Seeks and syncs.
    fn counts(&self) -> [u64; 2] {
        let each = self.cluster.disks.iter().map(Disk::counts);
        each.fold([0, 0], |[seeks, syncs], counts| [seeks + counts.seeks, syncs + counts.syncs])
    }

    fn print(&self, name: &str, samples: &Samples, before: [u64; 2]) {
        let (unit, rate) = match self.size {
            ..MIB => ("a second", samples.requests_a_second()),
            _ => ("MB/s", samples.megabytes_a_second()),
        };
        let each = |at: usize| figure((self.counts()[at] - before[at]) as f64 / samples.0.len() as f64);
        row(&[format!("{name}, {unit}"), figure(rate), each(0), each(1)]);
    }
}
