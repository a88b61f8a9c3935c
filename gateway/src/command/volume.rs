//! Notices a container that was started without a volume for its data.

use std::fs;
use std::path::Path;

/// Where the image keeps its data.
const VOLUME: &str = "/data";
/// The files by which Docker and Podman mark their containers.
const MARKS: [&str; 2] = ["/.dockerenv", "/run/.containerenv"];

/// Only warns, because a throwaway container is a fair way to try things. It reads files, so it blocks.
pub fn warn_if_missing(directory: &Path) {
    let in_container = || std::process::id() == 1 || MARKS.iter().any(|mark| Path::new(mark).exists());
    if directory == Path::new(VOLUME)
        && in_container()
        && fs::read_to_string("/proc/self/mountinfo").is_ok_and(|mounts| !outlives_container(&mounts))
    {
        tracing::warn!(
            "{VOLUME} is not a named volume or a directory of the host, so a container that replaces this \
             one will not have its data; mount one, as with `-v anabranch:{VOLUME}`"
        );
    }
}

/// `mounts` is in the form of `/proc/self/mountinfo`, where the last mount at a place hides the others.
fn outlives_container(mounts: &str) -> bool {
    let source = mounts.lines().rev().find_map(|line| {
        let mut fields = line.split(' ').skip(3);
        let (source, place) = (fields.next()?, fields.next()?);
        (place == VOLUME).then_some(source)
    });
    source.is_some_and(|source| !is_anonymous(source))
}

/// An engine that is given no volume makes one, and names it with 64 hex digits.
fn is_anonymous(source: &str) -> bool {
    let name = source.strip_suffix("/_data").and_then(|volume| volume.rsplit('/').next());
    name.is_some_and(|name| name.len() == 64 && name.bytes().all(|byte| byte.is_ascii_hexdigit()))
}
