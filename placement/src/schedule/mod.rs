//! Co-allocated reads: which replica sends which bytes.
