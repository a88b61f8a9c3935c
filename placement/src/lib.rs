//! Every decision, as plain functions and state machines.
