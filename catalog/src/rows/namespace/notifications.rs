//! A bucket's rules for notifications, and what they can ask to be told of.

use std::net::IpAddr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct NotificationRule {
    pub id: String,
    /// An ARN, whose last field is the name of a webhook.
    pub queue: String,
    /// As its owner wrote them, such as `s3:ObjectCreated:*`.
    pub events: Vec<String>,
    /// Each `prefix` or `suffix`, in the case that it was written in, with its value.
    pub filter: Vec<(String, String)>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Event {
    Put,
    Post,
    Copy,
    Completion,
    Delete,
    DeleteMarker,
    PutTags,
    DeleteTags,
    PutAcl,
    Expiry,
    ExpiryMarker,
    Transition,
}

/// How a change has come about.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Cause {
    /// For a deletion, the event of a version that is removed for good. `None` is never announced.
    pub event: Option<Event>,
    /// `None` for the store's own doing. It is left out too where the bucket has no rule.
    pub requester: Option<Arc<Requester>>,
    /// Whether a delete marker comes from another site.
    pub is_replica: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Requester {
    /// The id of an account; `None` for an anonymous caller.
    pub account: Option<String>,
    pub address: IpAddr,
    pub request: String,
}

impl NotificationRule {
    pub fn webhook(&self) -> &str {
        self.queue.rsplit(':').next().unwrap_or_default()
    }

    pub(crate) fn asks_for(&self, event: Event, key: &str) -> bool {
        let holds = |(name, value): &(String, String)| match name.eq_ignore_ascii_case("prefix") {
            true => key.starts_with(value),
            false => key.ends_with(value),
        };
        self.events.iter().any(|wanted| event.is_meant_by(wanted)) && self.filter.iter().all(holds)
    }
}

impl Event {
    pub const ALL: [Self; 12] = [
        Self::Put,
        Self::Post,
        Self::Copy,
        Self::Completion,
        Self::Delete,
        Self::DeleteMarker,
        Self::PutTags,
        Self::DeleteTags,
        Self::PutAcl,
        Self::Expiry,
        Self::ExpiryMarker,
        Self::Transition,
    ];

    /// As a record spells it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Put => "ObjectCreated:Put",
            Self::Post => "ObjectCreated:Post",
            Self::Copy => "ObjectCreated:Copy",
            Self::Completion => "ObjectCreated:CompleteMultipartUpload",
            Self::Delete => "ObjectRemoved:Delete",
            Self::DeleteMarker => "ObjectRemoved:DeleteMarkerCreated",
            Self::PutTags => "ObjectTagging:Put",
            Self::DeleteTags => "ObjectTagging:Delete",
            Self::PutAcl => "ObjectAcl:Put",
            Self::Expiry => "LifecycleExpiration:Delete",
            Self::ExpiryMarker => "LifecycleExpiration:DeleteMarkerCreated",
            Self::Transition => "LifecycleTransition",
        }
    }

    /// `wanted` is as a rule spells it: the name after `s3:`, or its family and `*`.
    pub fn is_meant_by(self, wanted: &str) -> bool {
        let Some(wanted) = wanted.strip_prefix("s3:") else { return false };
        let family = self.name().split_once(':').map(|(family, _)| family);
        wanted == self.name() || (family.is_some() && wanted.strip_suffix(":*") == family)
    }

    /// The event of a deletion that only adds a delete marker.
    pub(crate) fn with_marker(self) -> Self {
        if self == Self::Expiry { Self::ExpiryMarker } else { Self::DeleteMarker }
    }
}

impl From<Event> for Cause {
    fn from(event: Event) -> Self {
        Self { event: Some(event), ..Self::default() }
    }
}
