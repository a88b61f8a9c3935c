//! What only an operator may do: accounts, the master key, and lifting safeguards.

pub mod accounts;
pub mod master;
pub mod safeguards;
