//! What an import from another S3 server keeps in the catalog.

pub mod buckets;
pub mod run;
pub mod versions;
