//! What the benchmarks show on real links, checked in virtual time.

use std::cell::Cell;
use std::time::Duration;

use anabranch_config::ProfileSpec;
use anabranch_engine::ReadOptions;
use futures::future::join_all;
use rand::SeedableRng;
use rand::distr::Distribution;
use rand::distr::weighted::WeightedIndex;
use rand_pcg::Pcg64Mcg;
use tokio::time::{Instant, sleep};

use crate::rig::node::Link;
use crate::rig::{MIB, Rig, blocks_of, data, spec};

const SECOND: Duration = Duration::from_secs(1);
const SMALL: usize = 256 << 10;

/// The times that requests took.
struct Times(Vec<Duration>);

impl Times {
    fn slowest(&self) -> Duration {
        self.0.iter().copied().max().unwrap()
    }

    fn part_within(&self, limit: Duration) -> f64 {
        self.0.iter().filter(|took| **took <= limit).count() as f64 / self.0.len() as f64
    }
}

/// Nodes behind links of so many megabytes a second.
async fn behind(rates: &[f64], prepare: impl FnOnce(&mut Rig)) -> Rig {
    let prepare = |rig: &mut Rig| {
        // No snapshot takes up links or room, not even the one that the log would start with.
        (rig.tuning.snapshot_interval, rig.tuning.commit_log) = (3_600 * SECOND, false);
        set_rates(rig, rates);
        prepare(rig);
    };
    Rig::start_with(rates.len(), 0, prepare).await
}

fn set_rates(rig: &Rig, rates: &[f64]) {
    rig.nodes.iter().zip(rates).for_each(|(node, rate)| node.set(|link| link.rate = Some(rate * 1e6)));
}

/// Stores objects named 0, 1 and so on.
async fn store(rig: &Rig, count: usize, size: usize) {
    for key in 0..count {
        rig.put(&key.to_string(), &data(0, size)).await.unwrap();
    }
    sleep(SECOND).await;
}

/// Each client makes one numbered request after another.
async fn drive(clients: usize, duration: Duration, request: impl AsyncFn(usize)) -> Times {
    let (started, next) = (Instant::now(), Cell::new(0));
    let client = async |_| {
        let mut times = Vec::new();
        while started.elapsed() < duration {
            let began = Instant::now();
            request(next.replace(next.get() + 1)).await;
            times.push(began.elapsed());
        }
        times
    };
    Times(join_all((0..clients).map(client)).await.concat())
}

/// What each node sends while `work` runs.
async fn sent<T>(rig: &Rig, work: impl Future<Output = T>) -> (Vec<f64>, T) {
    let totals = async || rig.engine().nodes().await.unwrap().nodes.into_iter().map(|node| node.read.bytes);
    let (before, outcome) = (totals().await, work.await);
    (totals().await.zip(before).map(|(now, then)| (now - then) as f64).collect(), outcome)
}

fn share(sent: &[f64], node: usize) -> f64 {
    sent[node] / sent.iter().sum::<f64>()
}

async fn copied(rig: &Rig) -> u64 {
    rig.engine().status().await.unwrap().activity.rebalanced_bytes
}

#[tokio::test(start_paused = true)]
async fn a_limping_node_holds_up_no_request_and_is_used_again_once_well() {
    let faults: [fn(&mut Link); 2] = [|link| link.rate = Some(0.2e6), |link| link.stalled = true];
    for fault in faults {
        let rig = behind(&[20.0; 3], |_| {}).await;
        store(&rig, 8, SMALL).await;
        let gets = || drive(4, SECOND, async |index| drop(rig.get(&(index % 8).to_string()).await.unwrap()));
        let puts = || {
            drive(4, SECOND, async |index| rig.put(&format!("new{index}"), &data(0, SMALL)).await.unwrap())
        };
        let (bytes, healthy) = sent(&rig, gets()).await;
        assert!(
            bytes.iter().sum::<f64>() < 1.05 * (healthy.0.len() * SMALL) as f64,
            "hedging costs too much"
        );

        rig.nodes[0].set(fault);
        let limping = gets().await;
        assert!(limping.slowest() < SECOND / 4, "{:?}", limping.slowest());
        // The links are the limit here, and two of three remain.
        assert!(
            limping.0.len() as f64 > 0.55 * healthy.0.len() as f64,
            "{} of {}",
            limping.0.len(),
            healthy.0.len()
        );

        rig.nodes[0].set(|link| *link = Link { rate: Some(20e6), ..Link::default() });
        drive(1, 9 * SECOND, async |_| rig.get("0").await.map(|_| sleep(SECOND / 2)).unwrap().await).await;
        assert!(share(&sent(&rig, gets()).await.0, 0) > 0.2);

        rig.nodes[0].set(fault);
        assert!(puts().await.slowest() < SECOND / 2);
    }
}

#[tokio::test(start_paused = true)]
async fn a_client_keeps_most_of_its_rate_while_large_blocks_are_copied() {
    let rig = behind(&[3.0; 3], |_| {}).await;
    for key in 0..100 {
        rig.put(&format!("large{key}"), &data(0, MIB)).await.unwrap();
    }
    // These are copied last, so the client has only the slow nodes.
    store(&rig, 8, SMALL).await;
    rig.settle().await;
    let engine = rig.engine();
    engine.set_paused("rebalance", true).await.unwrap();
    let gets = || drive(1, 4 * SECOND, async |index| drop(rig.get(&(index % 8).to_string()).await.unwrap()));
    let (alone, before) = (gets().await.0.len() as f64, engine.activity().repaired_bytes);
    engine.add_node(spec(3)).await.unwrap();
    engine.set_replicas("STANDARD", 4).await.unwrap();
    gets().await;
    let kept = gets().await.0.len() as f64 / alone;
    let (copied, status) = (engine.activity().repaired_bytes - before, engine.status().await.unwrap());
    assert!(status.repairs_queued > 0 && copied > 16 * MIB as u64, "{copied} bytes were copied");
    // Beside whole blocks it keeps 60%.
    assert!(kept > 0.66, "{kept}");
    rig.settle().await;
    rig.assert_holds("large0", &data(0, MIB)).await;
}

#[tokio::test(start_paused = true)]
async fn a_snapshot_has_fewer_blocks_than_an_object_of_its_size() {
    let rig = behind(&[50.0; 3], |rig| {
        rig.postgres = None;
        rig.nodes.iter().for_each(|node| node.set(|link| link.latency = Duration::from_millis(20)));
    })
    .await;
    store(&rig, 24, 3 * MIB).await;
    let engine = rig.engine();
    engine.catalog().remember("ballast", "x".repeat(3 * MIB)).await.unwrap();
    engine.run_now("snapshot").await.unwrap();
    let of_snapshot = engine.catalog().snapshot_blocks().await.unwrap().len();
    let of_object = blocks_of(&rig.content("23").await).len();
    assert!(2 * of_snapshot <= of_object, "{of_snapshot} against {of_object}");
}

#[tokio::test(start_paused = true)]
async fn a_snapshot_gets_its_third_copies_back_a_few_at_a_time_beside_a_client() {
    let rig = behind(&[5.0; 4], |rig| (rig.postgres, rig.tuning.replicas) = (None, Some(2))).await;
    store(&rig, 8, SMALL).await;
    let engine = rig.engine();
    let catalog = engine.catalog();
    catalog.remember("ballast", "x".repeat(12 * MIB)).await.unwrap();
    engine.run_now("snapshot").await.unwrap();
    engine.set_paused("repair", true).await.unwrap();
    let gone = rig.record_at(&spec(0).location).await.unwrap().id;
    let thin = async || {
        let blocks = catalog.blocks(catalog.snapshot_blocks().await.unwrap()).await.unwrap();
        blocks.iter().filter(|block| block.replicas.iter().filter(|it| it.node != gone).count() < 3).count()
    };
    rig.nodes[0].set(|link| link.down = true);
    let mut counts = vec![thin().await];
    for _ in 0..60 {
        drive(1, 2 * SECOND, async |index| drop(rig.get(&(index % 8).to_string()).await.unwrap())).await;
        counts.push(thin().await);
    }
    assert!(counts[0] > 4 && counts.ends_with(&[0]), "{counts:?}");
    // At full speed, four would be made between two looks.
    let under_way = counts.iter().filter(|count| (1..counts[0]).contains(count)).count();
    assert!(under_way >= counts[0], "{counts:?}");
}

#[tokio::test(start_paused = true)]
async fn a_read_follows_links_that_change_under_it() {
    for latency in [0, 40].map(Duration::from_millis) {
        let rig = behind(&[10.0; 3], |rig| {
            rig.nodes.iter().for_each(|node| node.set(|link| link.latency = latency))
        })
        .await;
        store(&rig, 1, 32 * MIB).await;
        let change = async {
            for rates in [[2.0, 6.0, 12.0], [12.0, 2.0, 6.0], [6.0, 12.0, 2.0]].iter().cycle() {
                set_rates(&rig, rates);
                sleep(SECOND / 2).await;
            }
        };
        let started = Instant::now();
        tokio::select! {
            biased;
            () = change => {}
            read = rig.get("0") => drop(read.unwrap()),
        }
        let used = (32 * MIB) as f64 / started.elapsed().as_secs_f64() / 20e6;
        assert!(used > 0.85, "{used} at {latency:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_usually_slow_node_gets_few_blocks_while_it_looks_fast() {
    let rig = behind(&[20.0, 2.0], |rig| rig.tuning.replicas = Some(1)).await;
    store(&rig, 1, 12 * MIB).await;
    let keep_busy = |seconds| {
        drive(1, seconds * SECOND, async |_| {
            rig.put("busy", &data(0, 5_000)).await.unwrap();
            sleep(SECOND / 2).await;
        })
    };
    for _ in 0..6 {
        set_rates(&rig, &[20.0, 2.0]);
        keep_busy(9).await;
        set_rates(&rig, &[20.0, 30.0]);
        keep_busy(2).await;
    }
    rig.put("later", &data(0, 20 * MIB)).await.unwrap();
    let on_slow =
        rig.holders(&rig.content("later").await).iter().filter(|holders| holders[..] == [1]).count();
    assert!(on_slow <= 3, "{on_slow} of 20 blocks; by its current rate it would get 12");
}

#[tokio::test(start_paused = true)]
async fn load_follows_speed_after_each_change_and_then_nothing_moves() {
    let mut rates = vec![0.5, 1.0, 2.0];
    let rig =
        behind(&rates, |rig| (rig.tuning.replicas, rig.tuning.rebalance_period) = (Some(1), SECOND)).await;
    store(&rig, 40, 64 << 10).await;
    let zipf = WeightedIndex::new((1..=40).map(|rank| 1.0 / f64::from(rank))).unwrap();
    let reads = async |seconds: u32| {
        let key = |index| zipf.sample(&mut Pcg64Mcg::seed_from_u64(index as u64));
        sent(
            &rig,
            drive(24, seconds * SECOND, async |index| drop(rig.get(&key(index).to_string()).await.unwrap())),
        )
        .await
        .0
    };
    for change in ["popularity", "link", "node"] {
        match change {
            "link" => rates[2] /= 2.0,
            "node" => {
                rates.push(1.0);
                rig.engine().add_node(spec(3)).await.unwrap();
            }
            _ => {}
        }
        set_rates(&rig, &rates);
        reads(12).await;
        let sent = reads(8).await;
        let off = |node| (share(&sent, node) / share(&rates, node) - 1.0).abs();
        assert!((0..rates.len()).all(|node| off(node) < 0.1), "{sent:?} after a change of {change}");
    }
    // Chance can still put one node off its target for a period, and that costs a copy.
    let before = copied(&rig).await;
    reads(4).await;
    sleep(2 * SECOND).await;
    let after = copied(&rig).await;
    assert!(before > 0 && after - before <= 64 << 10, "{before} bytes were copied, and then {after}");
    sleep(20 * SECOND).await;
    assert_eq!(copied(&rig).await, after);
}

#[tokio::test(start_paused = true)]
async fn a_small_fast_node_full_of_cold_data_comes_to_serve_the_hot_set() {
    let rig = behind(&[10.0, 1.0, 1.0], |rig| {
        (rig.tuning.replicas, rig.tuning.rebalance_period) = (Some(2), SECOND);
        rig.nodes[0].disk.lock().capacity = 2 * MIB as u64;
    })
    .await;
    store(&rig, 60, 64 << 10).await;
    let reads = |seconds| {
        drive(4, seconds * SECOND, async |index| drop(rig.get(&(50 + index % 10).to_string()).await.unwrap()))
    };
    assert!(share(&sent(&rig, reads(1)).await.0, 0) < 0.5);
    reads(6).await;
    assert!(share(&sent(&rig, reads(1)).await.0, 0) > 0.7);
}

#[tokio::test(start_paused = true)]
async fn a_premium_client_meets_its_objectives_only_with_its_profile() {
    let premium = ProfileSpec {
        name: "premium".into(),
        priority: 1,
        read_rate: None,
        write_rate: None,
        read_latency: Some(SECOND / 10),
        write_latency: None,
        alert_limit: 2,
    };
    let rig = behind(&[4.0, 6.0, 10.0], |rig| rig.tuning.profiles = vec![premium]).await;
    store(&rig, 1, SMALL).await;
    let content = rig.content("0").await;
    let reads = async |clients, profile: Option<&str>| {
        let options = ReadOptions { profile: profile.map(Into::into), key: None };
        drive(clients, 3 * SECOND, async |_| drop(rig.read(content.clone(), options.clone()).await.unwrap()))
            .await
    };
    let (alone, ordinary) = tokio::join!(reads(16, None), reads(1, None));
    assert!(ordinary.part_within(SECOND / 10) < 0.5);
    let (yielding, premium) = tokio::join!(reads(16, None), reads(1, Some("premium")));
    assert!(premium.part_within(SECOND / 10) >= 0.95, "{:?}", premium.0);
    assert!(yielding.0.len() * 5 > alone.0.len(), "standard clients starve");
    assert!(
        reads(16, None).await.0.len() * 10 > alone.0.len() * 8,
        "standard clients do not get the capacity back"
    );
}

#[tokio::test(start_paused = true)]
async fn what_was_learnt_and_decided_survives_a_restart() {
    let rig = behind(&[5.0, 20.0], |_| {}).await;
    store(&rig, 1, MIB).await;
    drive(1, 12 * SECOND, async |_| rig.get("0").await.map(|_| sleep(SECOND / 2)).unwrap().await).await;
    rig.engine().shutdown().await.unwrap();
    set_rates(&rig, &[100.0, 100.0]);
    rig.boot().await;
    let nodes = rig.engine().nodes().await.unwrap().nodes;
    let forecasts: Vec<f64> = nodes.iter().map(|node| node.forecast.read_rate.unwrap() / 1e6).collect();
    assert!((4.0..7.0).contains(&forecasts[0]) && (15.0..26.0).contains(&forecasts[1]), "{forecasts:?}");
    assert!(rig.engine().decisions().await.unwrap().iter().any(|decision| decision.by == "forecast"));
}
