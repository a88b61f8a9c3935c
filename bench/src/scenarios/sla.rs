//! A premium client joins standard ones that saturate the nodes, and leaves again.

use std::time::Duration;

use anyhow::Result;
use tokio::time::sleep;

use crate::client::{Endpoint, Load, Object, Request};
use crate::report::{figure, head, row};
use crate::rig::{Anabranch, Shape};

const STANDARD_CLIENTS: usize = 24;
const OBJECT_BYTES: u64 = 1 << 20;
/// The premium client's objectives. As its profile has it, the rate applies to the time beyond the latency.
const LATENCY: Duration = Duration::from_millis(50);
const RATE: f64 = 10e6;
const PREMIUM_KEYS: (&str, &str) = ("PREMIUMKEY", "premium-secret-of-the-benchmarks");
/// Seconds before the premium client comes, while it stays, and after it has left. The standard clients' uploads end in
/// bunches about a second apart, so a shorter phase would measure mostly where its edges fall.
const PHASES: [f64; 3] = [8.0, 6.0, 8.0];

pub async fn run() -> Result<()> {
    let columns =
        ["Work", "Profiles", "Premium requests", "Met, %", "Standard before, MB/s", "During", "After"];
    head(
        "24 standard clients and a premium one, with objects of 1 MiB on links of 20, 30 and 50 MB/s",
        &columns,
    );
    for (work, writes) in [("GET", false), ("PUT", true)] {
        for (profiles, with_profile) in [("on", true), ("off", false)] {
            let [requests, met, rates @ ..] = trial(writes, with_profile).await?;
            let cells = [work.into(), profiles.into(), requests.to_string(), figure(met)];
            row(&[&cells[..], &rates.map(figure)].concat());
        }
    }
    Ok(())
}

async fn trial(writes: bool, with_profile: bool) -> Result<[f64; 5]> {
    let (access_key, secret_key) = PREMIUM_KEYS;
    let mut config = format!(
        "[[accounts]]\nname = \"premium\"\naccess_key = \"{access_key}\"\nsecret_key = \"{secret_key}\"\n"
    );
    if with_profile {
        config += "sla = \"premium\"\n[[profiles]]\nname = \"premium\"\npriority = 1\n";
        for way in ["read", "write"] {
            config +=
                &format!("{way}_rate = \"{RATE} B/s\"\n{way}_latency = \"{}ms\"\n", LATENCY.as_millis());
        }
    }
    let rig = Anabranch { config, ..Anabranch::behind([20.0, 30.0, 50.0].map(Shape::megabytes)) }
        .start()
        .await?
        .rig;
    let (premium, objects) =
        (rig.endpoint.as_account("premium", access_key, secret_key), Object::set("sla", 8, OBJECT_BYTES));
    premium.connection().create_bucket().await?;
    for endpoint in [&rig.endpoint, &premium] {
        Load::each(endpoint, 1, &objects, Request::Put).await?;
    }
    rig.await_stored(3 * 16 * OBJECT_BYTES).await?;
    let load = |endpoint: &Endpoint, clients, seconds| match (writes, Duration::from_secs_f64(seconds)) {
        (false, duration) => Load::reading(endpoint, clients, duration, &objects),
        (true, duration) => Load::start(endpoint, clients, duration, |index| {
            Some(Request::Put(Object::new(format!("written/{index}"), OBJECT_BYTES)))
        }),
    };
    let [before, during, after] = PHASES;
    let standard = load(&rig.endpoint, STANDARD_CLIENTS, before + during + after);
    sleep(Duration::from_secs_f64(before)).await;
    let premium = load(&premium, 1, during).finish().await.flawless()?.0;
    let standard = standard.finish().await.flawless()?;
    let whole = LATENCY + Duration::from_secs_f64(OBJECT_BYTES as f64 / RATE);
    let met = premium.iter().filter(|sample| sample.first_byte <= LATENCY && sample.took <= whole).count();
    // The first second of each phase is the transition.
    let rate = |start: f64, length: f64| standard.megabytes_a_second_within(start + 1.0..start + length);
    let requests = premium.len() as f64;
    Ok([
        requests,
        100.0 * met as f64 / requests,
        rate(0.0, before),
        rate(before, during),
        rate(before + during, after),
    ])
}
