//! What lifecycle rules say of a version or an upload at a given time.

use crate::{Due, Filter, LifecycleRule, Object, Timestamp, Upload};

const DAY_MILLISECONDS: i64 = 24 * 60 * 60 * 1000;

impl LifecycleRule {
    pub fn applies_to(&self, object: &Object) -> bool {
        let Filter { tags, larger_than, smaller_than, .. } = &self.filter;
        self.covers(&object.key)
            && tags.iter().all(|(key, value)| object.attributes.tags.get(key) == Some(value))
            && larger_than.is_none_or(|bound| object.size > bound)
            && smaller_than.is_none_or(|bound| object.size < bound)
    }

    fn covers(&self, key: &str) -> bool {
        self.enabled && self.filter.prefix.as_ref().is_none_or(|prefix| key.starts_with(prefix))
    }
}

impl Due {
    /// As in S3, a number of days ends at the next midnight UTC.
    pub fn counted_from(self, start: Timestamp) -> Timestamp {
        match self {
            Self::Date(date) => date,
            Self::Days(0) => start,
            Self::Days(days) => next_midnight(Timestamp(start.0 + i64::from(days) * DAY_MILLISECONDS)),
        }
    }
}

pub fn next_midnight(after: Timestamp) -> Timestamp {
    Timestamp((after.0 / DAY_MILLISECONDS + 1) * DAY_MILLISECONDS)
}

/// When the latest version of an object expires, and by which rule.
pub fn expiry_of<'a>(rules: &'a [LifecycleRule], object: &Object) -> Option<(Timestamp, &'a str)> {
    let applying = rules.iter().filter(|rule| object.superseded.is_none() && rule.applies_to(object));
    applying.filter_map(|rule| Some((rule.expiry?.counted_from(object.modified), rule.id.as_str()))).min()
}

/// When an open upload is aborted, and by which rule.
pub fn abort_of<'a>(rules: &'a [LifecycleRule], upload: &Upload) -> Option<(Timestamp, &'a str)> {
    let due = |rule: &LifecycleRule| Some(Due::Days(rule.abort_after_days?).counted_from(upload.initiated));
    rules
        .iter()
        .filter(|rule| rule.covers(&upload.key))
        .filter_map(|rule| Some((due(rule)?, rule.id.as_str())))
        .min()
}
