//! No answer of another S3 server panics the readers of its listings and settings.

#![no_main]

use anabranch_remote::parsers::parse_listing;
use anabranch_s3::foreign;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let within = |root: &str| [b"<", root.as_bytes(), b">", input, b"</", root.as_bytes(), b">"].concat();
    let _ = parse_listing(&within("ListBucketResult"), false);
    let _ = parse_listing(&within("ListVersionsResult"), true);
    let _ = foreign::lifecycle_rules(&within("Rule"));
    let _ = foreign::cors_rules(&within("CORSConfiguration"));
    let _ = foreign::object_lock(&within("ObjectLockConfiguration"));
    let _ = foreign::root_of(input);
});
