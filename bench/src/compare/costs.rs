//! What TLS, encryption and a PostgreSQL catalog each cost, as ratios to a plain gateway.

use anyhow::Result;

use super::{Effort, even, print_medians};
use crate::report::head;
use crate::rig::Anabranch;

#[derive(clap::Args)]
pub struct Options {
    /// An empty PostgreSQL database, which is left with a catalog in it
    #[arg(long, env = "ANABRANCH_BENCH_POSTGRES", value_name = "URL", hide_env_values = true)]
    postgres: Option<String>,
    #[command(flatten)]
    effort: Effort,
}

pub async fn run(Options { postgres, effort }: Options) -> Result<()> {
    let plain = Anabranch { links: vec![None; 3], ..Anabranch::default() };
    let mut encrypted = plain.clone().start().await?.rig;
    encrypted.endpoint.write_headers.push(("x-amz-server-side-encryption".into(), "AES256".into()));
    let mut rigs = vec![
        ("Plain", plain.clone().start().await?.rig),
        ("TLS", Anabranch { tls: true, ..plain.clone() }.start().await?.rig),
        ("Encrypted", encrypted),
    ];
    if postgres.is_some() {
        rigs.push(("PostgreSQL", Anabranch { catalog: postgres, ..plain }.start().await?.rig));
    }
    let mut columns = vec!["Work", rigs[0].0];
    columns.extend(rigs[1..].iter().flat_map(|(name, _)| [name, "Ratio"]));
    head(&format!("Medians of {} runs; a ratio is to the plain gateway", effort.runs), &columns);
    let mut results = vec![Vec::new(); rigs.len()];
    for _ in 0..effort.runs {
        for ((_, rig), runs) in rigs.iter().zip(&mut results) {
            runs.push(even::measure(&rig.endpoint, &effort.work, effort.duration).await?.0);
        }
    }
    print_medians(&results, |plain, other| other / plain);
    Ok(())
}
