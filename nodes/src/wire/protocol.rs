//! What gateways and node servers say to each other over HTTP.

use std::ops::Range;

use http::{HeaderName, Method, StatusCode, Uri};

use crate::log::SegmentName;
use crate::{Note, ReplicaName, StoreError};

/// The [`Identity`](crate::Identity), as JSON, of the node that the gateway means.
pub(crate) const NODE: HeaderName = HeaderName::from_static("x-anabranch-node");
/// The capacity in bytes that the operator stated.
pub(crate) const CAPACITY: HeaderName = HeaderName::from_static("x-anabranch-capacity");
/// Lets the node use packs. A gateway of the first release would refuse a node that has any, and never sends it.
pub(crate) const PACKS: HeaderName = HeaderName::from_static("x-anabranch-packs");
/// On every answer, so that a stranger's 200 or 404 is never taken for a node's word.
pub const OUTCOME: HeaderName = HeaderName::from_static("x-anabranch-outcome");
pub(crate) const SUCCESS: &str = "ok";
/// The most bytes in a body that is not a block.
pub(crate) const MAX_MESSAGE: u64 = 16 << 20;
/// The most replicas in one listing or deletion.
pub(crate) const MAX_BATCH: usize = 10_000;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Call {
    Put(ReplicaName),
    Get(ReplicaName, Range<u64>),
    Verify(ReplicaName),
    Delete,
    List { after: Option<ReplicaName>, limit: usize },
    ReadNote(Note),
    WriteNote(Note),
    AppendLog { term: u64, segment: SegmentName, offset: u64 },
    ListLog,
    ReadLog(SegmentName, u64),
    TrimLog,
    Status,
}

impl Call {
    /// The method and target. Parameters are in the order in which a signature sorts them.
    pub(crate) fn encode(&self) -> (Method, String) {
        match self {
            Self::Put(name) => (Method::PUT, format!("/v1/blocks/{name}")),
            Self::Get(name, Range { start, end }) => {
                (Method::GET, format!("/v1/blocks/{name}?end={end}&start={start}"))
            }
            Self::Verify(name) => (Method::POST, format!("/v1/blocks/{name}")),
            Self::Delete => (Method::POST, "/v1/delete".into()),
            Self::List { after: None, limit } => (Method::GET, format!("/v1/blocks?limit={limit}")),
            Self::List { after: Some(after), limit } => {
                (Method::GET, format!("/v1/blocks?after={after}&limit={limit}"))
            }
            Self::ReadNote(note) => (Method::GET, format!("/v1/notes/{}", note.file_name())),
            Self::WriteNote(note) => (Method::PUT, format!("/v1/notes/{}", note.file_name())),
            Self::AppendLog { term, segment, offset } => {
                (Method::PUT, format!("/v1/log/{segment}?offset={offset}&term={term}"))
            }
            Self::ListLog => (Method::GET, "/v1/log".into()),
            Self::ReadLog(segment, offset) => (Method::GET, format!("/v1/log/{segment}?offset={offset}")),
            Self::TrimLog => (Method::POST, "/v1/log".into()),
            Self::Status => (Method::GET, "/v1/status".into()),
        }
    }

    pub(crate) fn decode(method: &Method, uri: &Uri) -> Option<Self> {
        let parameter =
            |name: &str| uri.query()?.split('&').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='));
        let note = |name| Note::ALL.into_iter().find(|note| note.file_name() == name);
        let path = uri.path().strip_prefix("/v1/")?;
        let (kind, name) = path.split_once('/').unwrap_or((path, ""));
        Some(match (method.as_str(), kind, name) {
            ("GET", "status", "") => Self::Status,
            ("POST", "delete", "") => Self::Delete,
            ("GET", "blocks", "") => Self::List {
                after: parameter("after").map(str::parse).transpose().ok()?,
                limit: parameter("limit")?.parse().ok().filter(|&limit| limit <= MAX_BATCH)?,
            },
            ("GET", "blocks", _) => Self::Get(
                name.parse().ok()?,
                parameter("start")?.parse().ok()?..parameter("end")?.parse().ok()?,
            ),
            ("PUT", "blocks", _) => Self::Put(name.parse().ok()?),
            ("POST", "blocks", _) => Self::Verify(name.parse().ok()?),
            ("GET", "notes", _) => Self::ReadNote(note(name)?),
            ("PUT", "notes", _) => Self::WriteNote(note(name)?),
            ("GET", "log", "") => Self::ListLog,
            ("POST", "log", "") => Self::TrimLog,
            ("GET", "log", _) => Self::ReadLog(name.parse().ok()?, parameter("offset")?.parse().ok()?),
            ("PUT", "log", _) => Self::AppendLog {
                term: parameter("term")?.parse().ok()?,
                segment: name.parse().ok()?,
                offset: parameter("offset")?.parse().ok()?,
            },
            _ => return None,
        })
    }

    /// A block has its own checksums, and hashing a probe would distort its time.
    pub(crate) fn signs_body(&self) -> bool {
        !matches!(self, Self::Put(_) | Self::WriteNote(Note::Probe))
    }
}

/// The status, outcome and body that carry an error.
pub(crate) fn encode_error(error: StoreError) -> (StatusCode, &'static str, String) {
    match error {
        StoreError::Missing => (StatusCode::NOT_FOUND, "missing", String::new()),
        StoreError::Damaged(why) => (StatusCode::UNPROCESSABLE_ENTITY, "damaged", why),
        StoreError::Full => (StatusCode::INSUFFICIENT_STORAGE, "full", String::new()),
        StoreError::WrongNode(why) => (StatusCode::CONFLICT, "wrong-node", why),
        // A gateway of the first release does not know the outcome, and shows the text.
        StoreError::Superseded => (StatusCode::CONFLICT, "superseded", error.to_string()),
        StoreError::Unavailable(why) => (StatusCode::SERVICE_UNAVAILABLE, "unavailable", why),
    }
}

pub(crate) fn decode_error(outcome: &[u8], why: String) -> StoreError {
    match outcome {
        b"missing" => StoreError::Missing,
        b"damaged" => StoreError::Damaged(why),
        b"full" => StoreError::Full,
        b"wrong-node" => StoreError::WrongNode(why),
        b"superseded" => StoreError::Superseded,
        _ => StoreError::Unavailable(why),
    }
}
