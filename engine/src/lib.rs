//! Writes and reads objects, and keeps them safe.
