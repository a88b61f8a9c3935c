//! OpenID Connect. A `provider` keeps what its server has published, by which a `token` is checked, and `login` gets
//! a person's token through their browser.

mod error;
mod job;
mod login;
mod provider;
mod signatures;
mod token;
mod web;

pub use error::Error;
pub use job::KeyKeeper;
pub use login::Attempt;
pub use provider::{Provider, ProviderReport, Providers, RoleReport};
pub use token::Identity;
