//! No text panics the translation of MinIO's policies, and what it gives is a policy that loads.

#![no_main]

use anabranch_config::MinioPolicy;
use anabranch_s3::{
    Policy, bucket_policy_from_minio, is_from_minio, key_policy_from_aws, key_policy_from_minio,
};

libfuzzer_sys::fuzz_target!(|input: &str| {
    // The input is a whole export, or the members of one statement, which the fuzzer gets right far more often.
    let statement = format!(r#"{{"Statement": {{"Effect": "Allow", "Action": "s3:*", {input}}}}}"#);
    for text in [input, &statement] {
        is_from_minio(text);
        if let Ok((policy, _)) = key_policy_from_aws(text) {
            assert!(Policy::for_key(&policy).is_ok());
        }
        let _ = bucket_policy_from_minio(text, "bucket");
        let export = MinioPolicy { text: text.into(), names: None, user: Some("a\"*".into()) };
        if let Ok((policy, _)) = key_policy_from_minio(&export) {
            assert!(Policy::for_key(&policy).is_ok() && !policy.contains("${aws:username}"));
        }
    }
});
