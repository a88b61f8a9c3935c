//! Typed settings from TOML, flags and environment.
