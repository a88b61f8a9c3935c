//! Which versions a bucket's replication rules want at the site.

use crate::{Object, Replicated, Replication, ReplicationRule, ReplicationState, Target};

impl Replication {
    /// The rule by which a version is to be sent, if it is.
    pub fn rule_for(&self, object: &Object) -> Option<&ReplicationRule> {
        let state = object.attributes.replication.as_ref().map(|it| it.state);
        let is_own = !matches!(state, Some(ReplicationState::Replica | ReplicationState::Exempt));
        self.applying(object).filter(|rule| is_own && (state.is_some() || rule.existing != Some(false)))
    }

    /// The same for a version that is being made.
    pub(crate) fn applying(&self, object: &Object) -> Option<&ReplicationRule> {
        let matches = |ReplicationRule { enabled, filter, .. }: &&ReplicationRule| {
            *enabled
                && filter.prefix.as_ref().is_none_or(|prefix| object.key.starts_with(prefix))
                && filter.tags.iter().all(|(key, value)| object.attributes.tags.get(key) == Some(value))
        };
        let rule = self.rules.iter().rev().filter(matches).max_by_key(|rule| rule.priority)?;
        // As on AWS, a rule of the older form, which has no `Filter`, carries delete markers unasked.
        (!object.delete_marker || rule.delete_markers.unwrap_or(rule.filter.bare_prefix)).then_some(rule)
    }

    /// The site of its name, if there is one and the bucket of this `owner` may be replicated to it. Else, why not.
    pub fn site_among<'a>(&self, named: Option<&'a Target>, owner: &str) -> Result<&'a Target, String> {
        match named {
            Some(site) if site.admits(owner) && site.offers(&self.destination) => Ok(site),
            Some(site) if site.admits(owner) => {
                Err(format!("the site does not offer the bucket {}", self.destination))
            }
            _ => Err("no such site is defined for the bucket's owner".into()),
        }
    }

    /// The id of its copy, if that has been seen at the site's present address.
    pub fn copy_of<'a>(&self, object: &'a Object) -> Option<&'a str> {
        let copy = object.attributes.replication.as_ref()?.copy.as_ref()?;
        (copy.at == self.place).then_some(&copy.version)
    }

    /// Whether the site has yet to get the version, or its last change.
    pub fn awaits(&self, object: &Object) -> bool {
        let is_behind =
            matches!(self.state_of(object), Some(ReplicationState::Pending | ReplicationState::Failed));
        is_behind && self.rule_for(object).is_some()
    }

    /// How a version stands, if the site has it or is to get it.
    pub fn state_of(&self, object: &Object) -> Option<ReplicationState> {
        let state = object.attributes.replication.as_ref().map(|it| it.state);
        match (self.copy_of(object), state) {
            (Some(_), state) => state,
            (None, _) if self.rule_for(object).is_none() => None,
            (None, Some(ReplicationState::Failed)) => state,
            (None, _) => Some(ReplicationState::Pending),
        }
    }
}

impl Object {
    /// The id of the last copy that was made of it, wherever that is now.
    pub fn last_copy(&self) -> Option<&str> {
        Some(&self.attributes.replication.as_ref()?.copy.as_ref()?.version)
    }

    /// As `x-amz-replication-status` has it.
    pub fn replication_status(&self, rules: Option<&Replication>) -> Option<&'static str> {
        if self.attributes.replication == Some(Replicated::from(ReplicationState::Replica)) {
            return Some("REPLICA");
        }
        Some(match rules?.state_of(self)? {
            ReplicationState::Completed => "COMPLETED",
            ReplicationState::Failed => "FAILED",
            _ => "PENDING",
        })
    }
}
