//! Ding and Lu's rebalancing experiment: jobs queue at the sites that hold their data.
//!
//! Its description leaves out the sites' sizes and processors and the rate of jobs. Those are chosen here.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Duration;

use anabranch_placement::Popularity;
use anabranch_placement::rebalance::{
    self, BlockLoad, Cluster, HALF_LIFE_PERIODS, NodeLoad, SATURATED, Step,
};
use anyhow::Result;
use rand::distr::Distribution;
use rand::distr::weighted::WeightedIndex;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64;

use crate::baselines::threshold;
use crate::report::{head, row};

const TERABYTES: [f64; 8] = [8.0, 10.0, 14.0, 18.0, 22.0, 26.0, 30.0, 32.0];
const PROCESSORS: f64 = 800.0;
/// The part of the processors that the jobs need.
const UTILISATION: f64 = 0.8;
const OBJECTS: usize = 1_000;
const OBJECT_BYTES: u64 = 50_000_000_000;
/// Times are whole seconds.
const COPY: u64 = 500;
const JOB: u64 = 1_000;
const PERIOD: u64 = 300;
const END: u64 = 50_000;
const THRESHOLDS: [u32; 6] = [1, 2, 3, 4, 6, 8];

/// A site's weight in processors, from its space.
const LAYOUTS: [fn(f64, &mut Pcg64) -> f64; 4] =
    [|_, _| 1.0, |space, _| space, |space, _| 1.0 / space, |_, rng| rng.random_range(1.0..4.0)];

#[derive(Clone, Copy, PartialEq)]
enum Change {
    FlatterZipf,
    HalvedSite,
}

#[derive(Clone, Copy)]
enum Strategy {
    None,
    Threshold(u32),
    SelfTuning,
}

struct Site {
    /// When each processor is next free.
    processors: BinaryHeap<Reverse<u64>>,
    /// The work that it has been given ends at these times.
    jobs: BinaryHeap<Reverse<u64>>,
    /// In this period: its requests, and the seconds for which no processor was free.
    requests: f64,
    full_for: u64,
    free: u64,
    link_free_at: u64,
}

struct Grid {
    sites: Vec<Site>,
    /// For each object: its holders, with the time at which each copy is whole.
    holders: Vec<Vec<(usize, u64)>>,
    requests: Vec<u32>,
    object_heat: Popularity<usize>,
    site_heat: Popularity<usize>,
    copies: u64,
}

pub fn run() -> Result<()> {
    let columns = ["Change", "Source", "No replication", "Threshold", "Self-tuning"];
    head("Mean response time and bytes copied, over four layouts of processors", &columns);
    let published = [
        (Change::FlatterZipf, "Zipf 0.68 to 0.4", ["1454 s", "1254 s, 1911 GB", "1012 s, 1853 GB"]),
        (Change::HalvedSite, "One site halves", ["2170 s", "1098 s, 18614 GB", "1049 s, 12972 GB"]),
    ];
    for (change, name, figures) in published {
        row(&[&[name, "published"][..], &figures].concat().into_iter().map(String::from).collect::<Vec<_>>());
        let ours = mean(change, Strategy::SelfTuning)?;
        let thresholds: Vec<_> = THRESHOLDS
            .into_iter()
            .map(|limit| mean(change, Strategy::Threshold(limit)))
            .collect::<Result<_>>()?;
        let cell = |(seconds, gigabytes): (f64, f64)| format!("{seconds:.0} s, {gigabytes:.0} GB");
        let none = format!("{:.0} s", mean(change, Strategy::None)?.0);
        // Tuned: the one that copies least among those that answer as fast as ours, or else the fastest.
        let cost = |&(seconds, gigabytes): &(f64, f64)| (seconds.max(ours.0) as u64, gigabytes as u64);
        let tuned = thresholds.iter().copied().min_by_key(cost).unwrap_or_default();
        row(&[name.into(), "here".into(), none, cell(tuned), cell(ours)]);
    }
    Ok(())
}

fn mean(change: Change, strategy: Strategy) -> Result<(f64, f64)> {
    (0..LAYOUTS.len()).try_fold((0.0, 0.0), |sum, layout| {
        let (seconds, gigabytes) = simulate(change, strategy, layout)?;
        Ok((sum.0 + seconds / LAYOUTS.len() as f64, sum.1 + gigabytes / LAYOUTS.len() as f64))
    })
}

/// Gives the mean response time, and the gigabytes copied. The change comes halfway.
fn simulate(change: Change, strategy: Strategy, layout: usize) -> Result<(f64, f64)> {
    let rng = &mut Pcg64::seed_from_u64(layout as u64);
    let mut grid = Grid::new(LAYOUTS[layout], rng)?;
    let zipf = |exponent: f64| WeightedIndex::new((1..=OBJECTS).map(|rank| (rank as f64).powf(-exponent)));
    let (mut popularity, mut arrival, mut responses) = (zipf(0.68)?, 0.0, Vec::new());
    for now in 0..END {
        match change {
            _ if now != END / 2 => {}
            Change::FlatterZipf => popularity = zipf(0.4)?,
            Change::HalvedSite => {
                let processors = &mut grid.sites[4].processors;
                *processors = processors.iter().copied().step_by(2).collect();
            }
        }
        while arrival < (now + 1) as f64 {
            responses.push(grid.submit(popularity.sample(rng), now));
            arrival -= (1.0 - rng.random::<f64>()).ln() * JOB as f64 / (UTILISATION * PROCESSORS);
        }
        for site in &mut grid.sites {
            site.full_for += u64::from(site.processors.peek().is_some_and(|free| free.0 > now));
        }
        if now % PERIOD == PERIOD - 1 {
            grid.end_period(strategy, now);
        }
    }
    Ok((
        responses.iter().sum::<u64>() as f64 / responses.len() as f64,
        (grid.copies * OBJECT_BYTES) as f64 / 1e9,
    ))
}

impl Grid {
    /// Objects start with one copy, on a site drawn by its processors from those with room.
    fn new(layout: fn(f64, &mut Pcg64) -> f64, rng: &mut Pcg64) -> Result<Self> {
        let weights = TERABYTES.map(|space| layout(space, rng));
        let site = |(space, weight): (f64, f64)| Site {
            processors: vec![
                Reverse(0);
                (PROCESSORS * weight / weights.iter().sum::<f64>()).round() as usize
            ]
            .into(),
            jobs: BinaryHeap::new(),
            requests: 0.0,
            full_for: 0,
            free: (space * 1e12) as u64,
            link_free_at: 0,
        };
        let mut sites: Vec<Site> = TERABYTES.into_iter().zip(weights).map(site).collect();
        let takes_one = |&home: &usize| {
            sites[home].free.checked_sub(OBJECT_BYTES).map(|free| sites[home].free = free).is_some()
        };
        let homes: Vec<usize> =
            WeightedIndex::new(weights)?.sample_iter(rng).filter(takes_one).take(OBJECTS).collect();
        let heat = || Popularity::new(OBJECTS, Duration::from_secs(PERIOD) * HALF_LIFE_PERIODS);
        let holders = homes.into_iter().map(|home| vec![(home, 0)]).collect();
        Ok(Self {
            sites,
            holders,
            requests: vec![0; OBJECTS],
            object_heat: heat(),
            site_heat: heat(),
            copies: 0,
        })
    }

    /// Queues a job at the least loaded holder, and gives its response time.
    fn submit(&mut self, object: usize, now: u64) -> u64 {
        for site in &mut self.sites {
            while site.jobs.peek().is_some_and(|end| end.0 <= now) {
                site.jobs.pop();
            }
        }
        let load =
            |&site: &usize| self.sites[site].jobs.len() as f64 / self.sites[site].processors.len() as f64;
        let whole = self.holders[object].iter().filter(|holder| holder.1 <= now).map(|holder| holder.0);
        let chosen = whole.min_by(|a, b| load(a).total_cmp(&load(b))).unwrap_or(self.holders[object][0].0);
        let site = &mut self.sites[chosen];
        let end = site.processors.pop().map_or(now, |free| free.0.max(now)) + JOB;
        site.processors.push(Reverse(end));
        site.jobs.push(Reverse(end));
        site.requests += 1.0;
        self.requests[object] += 1;
        self.object_heat.record(object, OBJECT_BYTES, Duration::from_secs(now));
        self.site_heat.record(chosen, OBJECT_BYTES, Duration::from_secs(now));
        end - now
    }

    fn end_period(&mut self, strategy: Strategy, now: u64) {
        let holders: Vec<Vec<usize>> =
            self.holders.iter().map(|all| all.iter().map(|holder| holder.0).collect()).collect();
        let processors: Vec<f64> = self.sites.iter().map(|site| site.processors.len() as f64).collect();
        match strategy {
            Strategy::None => {}
            Strategy::Threshold(limit) => {
                let objects = self.requests.iter().copied().zip(holders.iter().map(Vec::as_slice));
                let loads = self.sites.iter().map(|site| site.requests).collect();
                for (object, site) in threshold::copies(objects, limit, loads, &processors) {
                    self.copy(object, site, now);
                }
            }
            Strategy::SelfTuning => {
                for action in
                    rebalance::plan(&self.describe(&holders, &processors, Duration::from_secs(now))).actions
                {
                    if let Step::Copy { to } | Step::Move { to, .. } = action.step
                        && !self.copy(action.block, to as usize, now)
                    {
                        continue;
                    }
                    if let Step::Drop { from } | Step::Move { from, .. } = action.step
                        && self.holders[action.block].len() > 1
                    {
                        self.holders[action.block].retain(|holder| holder.0 != from as usize);
                        self.sites[from as usize].free += OBJECT_BYTES;
                    }
                }
            }
        }
        self.requests.fill(0);
        self.sites.iter_mut().for_each(|site| (site.requests, site.full_for) = (0.0, 0));
    }

    /// A site's link brings one copy at a time, and takes on no more than it can start within the period.
    /// Says whether the copy was taken on.
    fn copy(&mut self, object: usize, to: usize, now: u64) -> bool {
        let site = &mut self.sites[to];
        let is_taken = site.free >= OBJECT_BYTES && site.link_free_at < now + PERIOD;
        if is_taken {
            site.free -= OBJECT_BYTES;
            site.link_free_at = site.link_free_at.max(now) + COPY;
            self.holders[object].push((to, site.link_free_at));
            self.copies += 1;
        }
        is_taken
    }

    fn describe(&self, holders: &[Vec<usize>], processors: &[f64], now: Duration) -> Cluster<usize> {
        let node = |site: usize| NodeLoad {
            node: site as i64,
            zone: site as u32,
            rate: processors[site] * (OBJECT_BYTES / JOB) as f64,
            load: self.site_heat.heat(&site, now).unwrap_or_default().load,
            saturated: self.sites[site].full_for as f64 > SATURATED * PERIOD as f64,
            free: self.sites[site].free,
            capacity: (TERABYTES[site] * 1e12) as u64,
            flapping: false,
        };
        let block = |block: usize| {
            let heat = self.object_heat.heat(&block, now).unwrap_or_default();
            let holders = holders[block].iter().map(|&site| site as i64).collect();
            BlockLoad {
                home: None,
                block,
                size: OBJECT_BYTES,
                load: heat.load,
                unread_for: now - heat.last_read,
                holders,
            }
        };
        let (nodes, blocks) = ((0..self.sites.len()).map(node).collect(), (0..OBJECTS).map(block).collect());
        let heats = (0..self.sites.len()).filter_map(|site| self.site_heat.heat(&site, now));
        Cluster {
            nodes,
            blocks,
            replicas: 1,
            requests: heats.map(|heat| heat.requests).sum(),
            most_bytes: u64::MAX,
        }
    }
}
