//! The options by which a platform hands a machine or a container its own role, as its variables give them.

use std::collections::BTreeMap;

/// Each variable with the option that it stands for.
type Variables = &'static [(&'static str, &'static str)];

/// For EKS with a service account, ECS, EKS Pod Identity and EC2, in this order.
const AWS: Variables = &[
    ("AWS_WEB_IDENTITY_TOKEN_FILE", "web_identity_token_file"),
    ("AWS_ROLE_ARN", "role_arn"),
    ("AWS_ROLE_SESSION_NAME", "role_session_name"),
    ("AWS_ENDPOINT_URL_STS", "endpoint_url_sts"),
    ("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI", "container_credentials_relative_uri"),
    ("AWS_CONTAINER_CREDENTIALS_FULL_URI", "container_credentials_full_uri"),
    ("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE", "container_authorization_token_file"),
    ("AWS_EC2_METADATA_SERVICE_ENDPOINT", "metadata_endpoint"),
];

const AZURE: Variables = &[
    ("AZURE_TENANT_ID", "tenant_id"),
    ("AZURE_CLIENT_ID", "client_id"),
    ("AZURE_FEDERATED_TOKEN_FILE", "federated_token_file"),
    ("AZURE_AUTHORITY_HOST", "authority_host"),
];

/// Keys are left out on purpose: `AWS_ACCESS_KEY_ID` is as likely to be this gateway's own.
pub(crate) fn options(scheme: &str) -> BTreeMap<&'static str, String> {
    let variables = match scheme {
        "s3" => AWS,
        "az" => AZURE,
        _ => &[],
    };
    variables.iter().filter_map(|(name, option)| Some((*option, variable(name)?))).collect()
}

/// Why an S3 client that has no other credentials must not turn to the metadata service of EC2, if it must not.
pub(crate) fn bar_to_ec2(has_option: impl Fn(&str) -> bool) -> Option<&'static str> {
    if has_option("container_credentials_full_uri") {
        Some("AWS_CONTAINER_CREDENTIALS_FULL_URI needs AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE beside it")
    } else if has_option("metadata_endpoint") {
        None
    } else {
        let is_off =
            variable("AWS_EC2_METADATA_DISABLED").is_some_and(|value| value.eq_ignore_ascii_case("true"));
        is_off.then_some("no variable of ECS or EKS gives it a role, and AWS_EC2_METADATA_DISABLED is set")
    }
}

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}
