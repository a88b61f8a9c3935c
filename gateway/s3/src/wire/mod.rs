//! Requests and answers as bytes: heads, bodies, documents and errors.

pub mod body;
pub mod checksum;
pub mod conditions;
pub mod content;
pub mod dates;
pub mod denial;
pub mod early;
pub mod error;
pub mod head;
pub mod limits;
pub mod origin;
pub mod reply;
pub mod signing;
pub mod upload_name;
pub mod xml;
