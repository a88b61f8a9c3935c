//! The numbers and names by which rows refer to each other.

pub type NodeId = i64;

pub type ContentId = i64;

/// Becomes the content id of the completed object.
pub type UploadId = ContentId;

/// 48 bits of milliseconds, then 80 random bits.
pub type BlockId = ulid::Ulid;

/// Never reused, so a request cannot stray into a later bucket of the same name.
pub type BucketId = i64;

pub type StripeId = i64;
