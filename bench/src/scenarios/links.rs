//! One large GET from unequal nodes should run at the sum of their speeds.

use anyhow::Result;

use crate::client::{Load, Object, Request};
use crate::report::{figure, head, median, row};
use crate::rig::{Anabranch, Shape};

pub const UNEQUAL: [Shape; 3] = [Shape::megabytes(10.0), Shape::megabytes(30.0), Shape::megabytes(60.0)];

pub async fn run() -> Result<()> {
    let object = [Object::new("large", 128 << 20)];
    head(
        "GET of 128 MiB over links of 10, 30 and 60 MB/s, in MB/s",
        &["Links shaped", "First", "Second", "Third", "First byte, ms"],
    );
    for (when, at_upload) in [("before the upload", UNEQUAL), ("after the upload", [Shape::UNSHAPED; 3])] {
        let rig = Anabranch::behind(at_upload).start().await?.rig;
        Load::each(&rig.endpoint, 1, &object, Request::Put).await?;
        rig.await_stored(3 * object[0].size).await?;
        rig.reshape(UNEQUAL);
        let (mut cells, mut first_bytes) = (vec![when.to_owned()], Vec::new());
        for _ in 0..3 {
            let get = Load::each(&rig.endpoint, 1, &object, Request::Get).await?;
            cells.push(figure(get.megabytes_a_second()));
            first_bytes.extend(get.0.iter().map(|sample| sample.first_byte.as_secs_f64() * 1e3));
        }
        cells.push(figure(median(first_bytes)));
        row(&cells);
    }
    Ok(())
}
