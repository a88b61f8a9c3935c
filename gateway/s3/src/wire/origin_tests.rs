//! Whose forwarded headers count.

use super::*;

fn origin(peer: &str, tls: bool, forwarded_for: &str, scheme: &str) -> (String, bool, bool) {
    let mut headers = HeaderMap::new();
    for (name, value) in [("x-forwarded-for", forwarded_for), ("x-forwarded-proto", scheme)] {
        if !value.is_empty() {
            headers.insert(name, value.parse().unwrap());
        }
    }
    let peer = Peer { address: SocketAddr::new(peer.parse().unwrap(), 1), tls, tls_version: None };
    let origin = Origin::of(peer, &headers, &["10.0.0.0/8".parse().unwrap()]);
    (origin.address.to_string(), origin.secure, origin.confidential)
}

#[test]
fn a_stranger_is_taken_as_it_connects() {
    assert_eq!(origin("192.0.2.1", false, "127.0.0.1", "https"), ("192.0.2.1".into(), false, false));
    assert_eq!(origin("192.0.2.1", true, "", "http"), ("192.0.2.1".into(), true, true));
    assert_eq!(origin("::ffff:127.0.0.1", false, "", ""), ("127.0.0.1".into(), false, true));
}

#[test]
fn proxies_are_believed_up_to_the_first_stranger() {
    let chain = "198.51.100.9, 192.0.2.1:443, 10.0.0.2";
    assert_eq!(origin("10.0.0.1", false, chain, "https"), ("192.0.2.1".into(), true, true));
    assert_eq!(origin("10.0.0.1", true, "192.0.2.1", "https, http"), ("192.0.2.1".into(), false, false));
    assert_eq!(origin("10.0.0.1", false, "", ""), ("10.0.0.1".into(), false, true));
    assert_eq!(origin("10.0.0.1", false, "10.0.0.2, unknown", "").0, "0.0.0.0");
}
