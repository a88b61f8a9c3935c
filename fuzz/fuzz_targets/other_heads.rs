//! No call of STS, and no request to a website, makes its parser panic.

#![no_main]

use anabranch_s3::parsers::{Head, StsCall};

libfuzzer_sys::fuzz_target!(|input: (&str, &[u8], &[u8])| {
    let (target, host, form) = input;
    let Ok(request) = http::Request::get(format!("/{target}")).header("host", host).body(()) else { return };
    if let Ok(head) = Head::parse_for_website(request.into_parts().0, &["localhost".into()]) {
        let call = StsCall::parse(&head, [b"Action=AssumeRole&", form].concat().into());
        let _ = call.map(|call| (call.duration(), call.role().is_some()));
    }
});
