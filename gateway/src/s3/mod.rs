//! The S3 front: from an HTTP request to calls of the engine and the catalog, and back.
//!
//! A request passes through `head` (decoding), `auth` (who calls), `route` and `vetting` (what is asked, and
//! what of it is ignored or refused), and then one of `ops`, which gets its permit from `access`.

mod access;
mod auth;
mod body;
mod checksum;
mod conditions;
mod content;
mod dates;
mod early;
mod error;
mod front;
mod head;
mod limits;
mod operation;
mod ops;
mod origin;
mod policy;
mod reply;
mod request;
mod route;
mod upload_name;
mod vetting;
mod xml;

pub use front::Front;
pub use head::QUERY_ESCAPES;
pub use policy::{Policy, PolicyError};
use request::Request;

/// The parsers of untrusted bytes, for the fuzz targets.
#[doc(hidden)]
pub mod parsers {
    pub use super::auth::claim::{Claim, Scope};
    pub use super::auth::v2::verify as verify_v2;
    pub use super::auth::v4::{Chain, SigningKey, verify as verify_v4};
    pub use super::body::chunked::Decoder;
    pub use super::head::Head;
    pub use super::xml::{parse as parse_xml, parse_own as parse_own_xml};
}
