//! The tags of a bucket or an object.

use std::collections::BTreeMap;

pub type Tags = BTreeMap<String, String>;
