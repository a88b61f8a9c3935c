//! Other S3 servers: `client` speaks to one, and `import` copies its buckets here.

mod client;
mod import;

pub use import::job::Importer;
pub use import::note::{Note, NoteKind};
pub use import::start::{NewImport, cancel, start};

/// The parsers of untrusted bytes, for the fuzz targets.
#[doc(hidden)]
pub mod parsers {
    pub use crate::client::listing::parse as parse_listing;
}
