//! Shows how far a restore has got, on standard error: as a bar on a terminal, and else as a line now and then.

use std::io::{self, IsTerminal, Write};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use anabranch_engine::RestoreStep;
use indicatif::{HumanBytes, ProgressBar, ProgressFinish};

/// A restore that ends sooner prints no line.
const LINE_EVERY: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Progress(Mutex<Option<(Option<ProgressBar>, Instant)>>);

impl Progress {
    pub fn show(&self, step: RestoreStep, done: u64, total: u64) {
        let text = match step {
            RestoreStep::Downloading => {
                format!("Downloading the snapshot: {} of {}", HumanBytes(done), HumanBytes(total))
            }
            RestoreStep::Replaying => format!("Replaying the commit log: {done} of {total} records"),
            RestoreStep::Checking => "Checking the catalog".into(),
            RestoreStep::Listing => format!("Listing the nodes: {done} of {total} replicas"),
        };
        let Ok(mut shown) = self.0.lock() else { return };
        match shown.get_or_insert_with(|| (io::stderr().is_terminal().then(spinner), Instant::now())) {
            (Some(bar), _) => bar.set_message(text),
            (None, last) if last.elapsed() >= LINE_EVERY => {
                *last = Instant::now();
                // A closed standard error is no reason to stop.
                let _ = writeln!(io::stderr(), "{text}");
            }
            (None, _) => {}
        }
    }
}

fn spinner() -> ProgressBar {
    let spinner = ProgressBar::new_spinner().with_finish(ProgressFinish::AndClear);
    spinner.enable_steady_tick(Duration::from_millis(120));
    spinner
}
