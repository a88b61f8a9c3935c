//! Live estimates for each node, and the Prometheus registry.
