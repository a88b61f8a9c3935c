//! How a bucket is served as a website.

use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Website {
    /// The name of the object that stands for its folder.
    pub index: Option<String>,
    /// The key of the page for errors.
    pub error: Option<String>,
    /// If it is set, nothing else is.
    pub redirect_all: Option<Redirect>,
    pub rules: Vec<RoutingRule>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct RoutingRule {
    pub prefix: Option<String>,
    /// It applies only where the answer would have this status.
    pub on_status: Option<u16>,
    pub redirect: Redirect,
}

/// What is `None` stays as in the request.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Redirect {
    pub protocol: Option<String>,
    pub host: Option<String>,
    pub key: Option<String>,
    /// Takes the place of the rule's prefix.
    pub prefix: Option<String>,
    pub status: Option<u16>,
}
