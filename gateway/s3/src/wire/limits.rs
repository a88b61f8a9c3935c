//! Every limit that the S3 front puts on a request. `docs/s3.md` lists the same values.

use std::time::Duration;

const KIB: usize = 1024;
const MIB: usize = 1024 * KIB;
const GIB: u64 = 1 << 30;
/// Names and values of all request headers together.
pub const HEADER_BYTES: usize = 16 * KIB;
/// Names and values of all `x-amz-meta-*` headers together, without that prefix.
pub const METADATA_BYTES: usize = 8 * KIB;
pub const KEY_BYTES: usize = 1024;
/// A list of 10,000 parts with checksums, or of 1,000 long keys, takes about half of this.
pub const XML_LIST_BYTES: usize = 4 * MIB;
/// Any other XML body.
pub const XML_BYTES: usize = 512 * KIB;
pub const XML_DEPTH: usize = 16;
/// Bodies held whole at one time: once for all signed requests, and once for all others. One caller gets half.
pub const WHOLE_BODIES_BYTES: usize = 32 * MIB;
/// A body whose signature covers its hash without stating it, as curl before version 8 signs `--data`.
pub const UNDECLARED_BODY_BYTES: usize = 4 * MIB;
pub const POLICY_BYTES: usize = 20 * KIB;
/// What precedes the file in a browser upload.
pub const FORM_BYTES: usize = 64 * KIB;
/// One line of aws-chunked framing, and also all the trailer lines together.
pub const CHUNK_LINE_BYTES: usize = 512;
/// One PUT, one browser upload or one part.
pub const UPLOAD_BYTES: u64 = 5 * GIB;
pub const OBJECT_BYTES: u64 = 5 * 1024 * GIB;
/// The least size of every part but the last.
pub const LEAST_PART_BYTES: u64 = 5 * MIB as u64;
pub const PARTS: u32 = 10_000;
/// Entries in a page of keys, versions, uploads or parts.
pub const PAGE_ENTRIES: usize = 1000;
pub const PAGE_BUCKETS: usize = 10_000;
pub const DELETE_KEYS: usize = 1000;
pub const OBJECT_TAGS: usize = 10;
pub const BUCKET_TAGS: usize = 50;
pub const TAG_KEY_CHARS: usize = 128;
pub const TAG_VALUE_CHARS: usize = 256;
pub const ACL_GRANTS: usize = 100;
pub const CORS_RULES: usize = 100;
pub const LIFECYCLE_RULES: usize = 1000;
pub const RULE_ID_CHARS: usize = 255;
pub const RETENTION_DAYS: u64 = 36_525;
pub const CLOCK_SKEW: Duration = Duration::from_secs(15 * 60);
/// The longest life of a URL presigned with Signature V4.
pub const PRESIGNED_LIFE: Duration = Duration::from_secs(7 * 24 * 60 * 60);
/// How long a request body may be silent, or how far it may fall behind [`BODY_BYTES_PER_SECOND`].
pub const BODY_IDLE: Duration = Duration::from_secs(30);
pub const BODY_BYTES_PER_SECOND: u32 = 512;
/// How long the rest of a refused body is read and dropped, so that the client gets to see the refusal.
pub const BODY_DISCARD: Duration = Duration::from_secs(5);
/// How long a copy may work before its client is sent anything, and then between two signs of life.
pub const COPY_SILENCE: Duration = Duration::from_secs(2);
pub const NOTIFICATION_RULES: usize = 100;
pub const REPLICATION_RULES: usize = 1000;
pub const ROUTING_RULES: usize = 50;
pub const REDIRECT_BYTES: usize = 2 * KIB;
