//! The gateway's memory should not depend on an object's size.

use anyhow::Result;
use bytesize::ByteSize;

use crate::client::{Load, Object, Request};
use crate::report::{figure, head, row};
use crate::rig::Anabranch;

#[derive(clap::Args)]
pub struct Options {
    /// The object's size. TMPDIR needs room for three copies
    #[arg(long, default_value = "5 GiB")]
    size: ByteSize,
}

pub async fn run(options: Options) -> Result<()> {
    let rig = Anabranch { links: vec![None; 3], ..Anabranch::default() }.start().await?.rig;
    let object = [Object::new("large", options.size.as_u64())];
    head(&format!("One object of {} on three nodes", options.size), &["Step", "MB/s", "Gateway's peak, MB"]);
    for (step, request) in [("PUT", Request::Put as fn(_) -> _), ("GET", Request::Get)] {
        let rate = Load::each(&rig.endpoint, 1, &object, request).await?.megabytes_a_second();
        row(&[step.into(), figure(rate), figure(rig.gateway.peak_memory()? as f64 / 1e6)]);
    }
    Ok(())
}
