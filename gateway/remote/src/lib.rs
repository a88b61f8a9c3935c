//! Other servers: `client` speaks to one, `import` copies its buckets here, and `deliver` sends changes there.

mod client;
mod deliver;
mod import;

pub use deliver::define::{NewSite, NewWebhook, try_target};
pub use deliver::job::Deliverer;
pub use import::job::Importer;
pub use import::note::{Note, NoteKind};
pub use import::start::{NewImport, cancel, start};

/// The parsers of untrusted bytes, for the fuzz targets.
#[doc(hidden)]
pub mod parsers {
    pub use crate::client::listing::parse as parse_listing;
}
