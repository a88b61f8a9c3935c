//! The S3 front: from an HTTP request to calls of the engine and the catalog, and back.
//!
//! The folders are a request's way. `wire` decodes it and encodes the answer, `route` finds what is asked,
//! `authenticate` who asks, `authorise` whether they may, and `perform` does it. `policy` is the language of policies,
//! and `passage` leads a request along from the `front`. `sts` and `website` answer what is not S3 proper. `foreign` lends the same rules to what reads another server.

mod authenticate;
mod authorise;
mod denials;
pub mod foreign;
mod front;
mod passage;
mod perform;
mod policy;
mod route;
mod sts;
mod website;
mod wire;

pub use authenticate::Credentials;
pub use authenticate::session::{Session, Sessions, Ticket};
pub use denials::Denied;
pub use front::Front;
pub use perform::cors::check_rule as check_cors_rule;
pub use policy::aws::key_policy_from_aws;
pub use policy::limit::{check_bucket_name, policy_of};
pub use policy::minio::{Translation, bucket_policy_from_minio, is_from_minio, key_policy_from_minio};
pub use policy::preset::{public_read_policy, scope_policy};
pub use policy::{Policy, PolicyError};
pub use wire::denial::Cause;
pub use wire::head::QUERY_ESCAPES;

/// The parsers of untrusted bytes, for the fuzz targets.
#[doc(hidden)]
pub mod parsers {
    pub use crate::authenticate::claim::Claim;
    pub use crate::authenticate::v2::verify as verify_v2;
    pub use crate::authenticate::v4::verify as verify_v4;
    pub use crate::sts::call::Call as StsCall;
    pub use crate::wire::body::chunked::Decoder;
    pub use crate::wire::head::Head;
    pub use crate::wire::signing::{Chain, Scope, SigningKey};
    pub use crate::wire::xml::{parse as parse_xml, parse_own as parse_own_xml};
}
