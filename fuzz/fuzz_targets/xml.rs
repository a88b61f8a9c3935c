//! No document panics the XML readers, and a key in CDATA is read as the same key with escapes.

#![no_main]

use std::collections::BTreeMap;

use anabranch_s3::parsers::{parse_own_xml, parse_xml};
use s3s::dto::{CompletedMultipartUpload, Delete};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let _ = parse_xml::<Delete>(input);
    let _ = parse_xml::<CompletedMultipartUpload>(input);
    let _ = parse_own_xml::<BTreeMap<String, String>>("Status", input);
    let Some(key) = str::from_utf8(input).ok().filter(|key| !key.contains("]]>")) else { return };
    let read = |text: &str| {
        let document = format!("<Delete><Object><Key>{text}</Key></Object></Delete>");
        parse_xml::<Delete>(document.as_bytes()).ok()?.objects.pop().map(|object| object.key)
    };
    let escaped = key.replace('&', "&amp;").replace('<', "&lt;");
    if let Some(found) = read(&format!("<![CDATA[{key}]]>")).filter(|_| !key.contains('\r')) {
        assert_eq!(Some(found), read(&escaped));
    }
});
