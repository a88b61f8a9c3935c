use super::*;

fn history(entries: &[(&str, i64, bool)]) -> Vec<String> {
    let listed = entries.iter().map(|&(version, time, is_latest)| Listed {
        version: version.into(),
        is_marker: version.starts_with('m'),
        is_latest,
        modified: Timestamp(time),
        ..Listed::default()
    });
    oldest_first(listed.collect()).into_iter().map(|entry| entry.version).collect()
}

#[test]
fn the_order_of_a_listing_counts_for_more_than_its_times() {
    assert_eq!(history(&[("v3", 1, true), ("m2", 9, false), ("v1", 5, false)]), ["v1", "m2", "v3"]);
    assert_eq!(history(&[("v2", 1, true), ("v1", 5, false)]), ["v1", "v2"]);
}

#[test]
fn markers_that_are_listed_apart_go_to_their_places() {
    let apart = [("v3", 3, false), ("v1", 1, false), ("m4", 3, true), ("m2", 2, false)];
    assert_eq!(history(&apart), ["v1", "m2", "v3", "m4"]);
}

#[test]
fn keys_are_decoded_only_if_the_server_says_that_it_has_encoded_them() {
    let key_of = |encoding| {
        let entry =
            "<Contents><Key> a+b%2B </Key><LastModified>2020-01-02T03:04:05.678Z</LastModified></Contents>";
        let document = format!("<ListBucketResult><Name>b</Name>{entry}{encoding}</ListBucketResult>");
        parse(document.as_bytes(), false).expect("a listing").entries.remove(0).0
    };
    assert_eq!(key_of("<EncodingType>url</EncodingType>"), " a b+ ");
    assert_eq!(key_of(""), " a+b%2B ");
}

#[test]
fn a_page_of_another_kind_is_no_empty_listing() {
    assert!(parse(b"<html><body>Log in</body></html>", false).is_err());
    assert!(parse(b"<ListBucketResult></ListBucketResult>", true).is_err());
}
