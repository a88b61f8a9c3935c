//! Measures how idle the processors are, and how busy the device under a directory is.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, Instant};

use sysinfo::{MINIMUM_CPU_UPDATE_INTERVAL, System};

use super::filesystem::Load;

#[derive(Default)]
pub(crate) struct Gauge {
    system: Option<System>,
    /// When the last sample was taken, and the device's busy time then.
    sampled: Option<(Instant, Option<Duration>)>,
    load: Load,
}

impl Gauge {
    pub(crate) fn read(&mut self, directory: &Path) -> Load {
        if self.sampled.is_some_and(|(at, _)| at.elapsed() < MINIMUM_CPU_UPDATE_INTERVAL) {
            return self.load;
        }
        self.system = self.system.take().or_else(|| System::new().ok());
        let cpu_idle = self.system.as_mut().map(|system| {
            system.refresh_cpu_usage();
            1.0 - f64::from(system.global_cpu_usage()) / 100.0
        });
        let busy = busy_time(directory);
        if let Some((then, busy_then)) = self.sampled.replace((Instant::now(), busy)) {
            let share =
                |(now, before): (Duration, _)| now.saturating_sub(before).div_duration_f64(then.elapsed());
            self.load = Load {
                cpu_idle: cpu_idle.filter(|idle| idle.is_finite()).map(|idle| idle.clamp(0.0, 1.0)),
                io_busy: busy.zip(busy_then).map(share).map(|share| share.min(1.0)),
            };
        }
        self.load
    }
}

/// Linux's count of the time with I/O in flight. Pooled and network file systems have none.
fn busy_time(directory: &Path) -> Option<Duration> {
    let device = fs::metadata(directory).ok()?.dev() as rustix::fs::Dev;
    let path = format!("/sys/dev/block/{}:{}/stat", rustix::fs::major(device), rustix::fs::minor(device));
    fs::read_to_string(path).ok()?.split_whitespace().nth(9)?.parse().ok().map(Duration::from_millis)
}
