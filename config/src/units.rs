//! Sizes, rates, durations and addresses, as people type them.

use std::net::{Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::time::Duration;

use bytesize::ByteSize;

const MAX_DURATION: Duration = Duration::from_secs(100 * 365 * 86_400);

/// Bytes, from `4 TB`, `512MiB` or a bare number.
pub fn parse_size(text: &str) -> Result<u64, String> {
    size(&compact(text))
        .ok_or_else(|| format!("{text:?} is not a size; write it like \"4 TB\" or \"512MiB\""))
}

/// From `90s`, `10 min` or `1h 30m`. A bare number has no unit, and is refused.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    humantime::parse_duration(&compact(text))
        .ok()
        .filter(|&duration| duration <= MAX_DURATION)
        .ok_or_else(|| format!("{text:?} is not a duration; write it like \"90s\", \"10min\" or \"2h\""))
}

/// An address to listen on. `:9000` means every interface.
pub fn parse_address(text: &str) -> Result<SocketAddr, String> {
    let trimmed = text.trim();
    let address = match trimmed.strip_prefix(':').and_then(|port| port.parse().ok()) {
        Some(port) => Some((Ipv4Addr::UNSPECIFIED, port).into()),
        None => trimmed.to_socket_addrs().ok().and_then(|all| all.min_by_key(SocketAddr::is_ipv6)),
    };
    address.ok_or_else(|| format!("{text:?} is not an address and port; write it like \"127.0.0.1:9000\""))
}

/// Bytes a second, from `10 MB/s` or `10 MB`.
pub fn parse_rate(text: &str) -> Result<u64, String> {
    let compact = compact(text);
    let amount = compact.strip_suffix("/s").unwrap_or(&compact);
    // `Mb/s` means bits to most people, and the size parser would take it for bytes.
    size(amount)
        .filter(|&rate| rate > 0 && !amount.ends_with('b'))
        .ok_or_else(|| format!("{text:?} is not a rate in bytes; write it like \"10 MB/s\""))
}

fn size(text: &str) -> Option<u64> {
    // The catalog's integers are signed.
    text.parse().ok().map(|ByteSize(bytes)| bytes).filter(|&bytes| i64::try_from(bytes).is_ok())
}

/// Drops white space of every kind, such as the no-break space of text pasted from a page.
fn compact(text: &str) -> String {
    text.split_whitespace().collect()
}

/// A number with the words that agree with it, as in `1 node is` and `2 nodes are`.
pub fn counted(number: impl std::fmt::Display, one: &str, many: &str) -> String {
    let number = number.to_string();
    format!("{number} {}", if number == "1" { one } else { many })
}
