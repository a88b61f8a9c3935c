//! Where a request really comes from, when a reverse proxy may stand in between.

use std::net::{IpAddr, SocketAddr};

use anabranch_nodes::Peer;
use http::HeaderMap;
use ipnet::IpNet;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Origin {
    pub address: IpAddr,
    /// Whether the client used TLS.
    pub secure: bool,
    /// Not known behind a proxy.
    pub tls_version: Option<&'static str>,
    /// Whether the client may send an encryption key: over TLS, from this machine, or through a proxy that
    /// does not report plain HTTP.
    pub confidential: bool,
}

impl Origin {
    /// `X-Forwarded-For` and `X-Forwarded-Proto` count only when the peer is one of `proxies`.
    pub fn of(peer: Peer, headers: &HeaderMap, proxies: &[IpNet]) -> Self {
        let is_proxy = |address: &IpAddr| proxies.iter().any(|network| network.contains(address));
        let mut address = peer.address.ip().to_canonical();
        if !is_proxy(&address) {
            let confidential = peer.tls || address.is_loopback();
            return Self { address, secure: peer.tls, tls_version: peer.tls_version, confidential };
        }
        // Each proxy appends its own peer, so the entries left of the first stranger are the client's invention.
        for entry in from_the_right(headers, "x-forwarded-for") {
            let parsed =
                entry.parse().ok().or_else(|| entry.parse::<SocketAddr>().ok().map(|socket| socket.ip()));
            // An unreadable entry must not leave the client with the address of a proxy.
            address = parsed.map_or(IpAddr::from([0; 4]), |parsed| parsed.to_canonical());
            if !is_proxy(&address) {
                break;
            }
        }
        let reported = from_the_right(headers, "x-forwarded-proto")
            .next()
            .map(|scheme| scheme.eq_ignore_ascii_case("https"));
        Self {
            address,
            secure: reported.unwrap_or(peer.tls),
            tls_version: None,
            confidential: reported != Some(false),
        }
    }
}

fn from_the_right<'a>(headers: &'a HeaderMap, name: &str) -> impl Iterator<Item = &'a str> {
    let entries = headers
        .get_all(name)
        .into_iter()
        .rev()
        .flat_map(|value| value.as_bytes().rsplit(|byte| *byte == b','));
    entries.map(|entry| str::from_utf8(entry).unwrap_or("").trim())
}

#[cfg(test)]
#[path = "origin_tests.rs"]
mod tests;
