//! The one authoriser. It alone holds the engine, and hands it out only inside a [`Permit`].

pub mod authoriser;
pub mod cors;
pub mod decision;
pub mod facts;
pub mod gate;
pub mod ground;
pub mod permit;
pub mod question;
pub mod request;
pub mod services;
