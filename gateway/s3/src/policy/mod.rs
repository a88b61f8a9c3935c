//! The IAM policy language, for buckets and for access keys: reading a document and asking it a question.
//!
//! A document with anything that we could not enforce is refused whole, since a skipped `Deny` is a hole.

pub mod action;
pub mod aws;
pub mod condition;
pub mod document;
pub mod fact;
pub mod inquiry;
pub mod limit;
pub mod minio;
mod minio_version;
pub mod pattern;
pub mod preset;

use self::action::Action;
use self::condition::Condition;
use self::fact::{Fact, Facts};
use self::inquiry::{Budget, Inquiry};
use self::pattern::Pattern;

pub const ARN_PREFIX: &str = "arn:aws:s3:::";

#[derive(Debug)]
pub struct Policy {
    statements: Vec<Statement>,
}

/// Says what is wrong with a document, in words for its author.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct PolicyError(String);

/// Ordered so that the strongest of several verdicts is their maximum.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verdict {
    Silent,
    Allow,
    Deny,
}

impl Policy {
    /// Every statement names principals, and only resources in `bucket`.
    pub fn for_bucket(text: &str, bucket: &str) -> Result<Self, PolicyError> {
        document::parse(text, Some(bucket)).map_err(PolicyError)
    }

    /// No statement names a principal: it is the key's holder.
    pub fn for_key(text: &str) -> Result<Self, PolicyError> {
        document::parse(text, None).map_err(PolicyError)
    }

    /// `resource` is an ARN. A question that `budget` does not cover is denied.
    pub fn decide(&self, action: Action, resource: &str, facts: &dyn Facts, budget: &Budget) -> Verdict {
        self.judge(action, resource, facts, budget).0
    }

    /// The verdict, with the number of a statement that gives it. They count from 1.
    pub fn judge(
        &self,
        action: Action,
        resource: &str,
        facts: &dyn Facts,
        budget: &Budget,
    ) -> (Verdict, Option<usize>) {
        let inquiry = Inquiry::new(action, facts, budget);
        let caller = facts.values(&Fact::Identity);
        let applies = |(statement, _): &(&Statement, usize)| {
            statement.actions.contains(&action)
                && statement.principals.covers(|principal| principal.is_among(&caller))
                && statement.resources.covers(|pattern| pattern.matches(resource, &inquiry))
                && statement.conditions.iter().all(|condition| condition.holds(&inquiry))
        };
        let applying = self.statements.iter().zip(1..).filter(applies);
        let verdict = applying.map(|(statement, number)| (statement.effect, Some(number))).max();
        if budget.left() == 0 { (Verdict::Deny, None) } else { verdict.unwrap_or((Verdict::Silent, None)) }
    }

    /// Whether some statement allows the action, on whatever resource.
    pub fn may_allow(&self, action: Action) -> bool {
        self.statements.iter().any(|own| own.effect == Verdict::Allow && own.actions.contains(&action))
    }

    /// The buckets that its `Allow` statements spell out, and whether one of them opens buckets without naming them.
    /// Being allowed to find buckets opens none.
    pub fn allowed_buckets(&self) -> (Vec<String>, bool) {
        let finding = [Action::ListAllMyBuckets, Action::GetBucketLocation, Action::HeadBucket];
        let (mut named, mut opens_others) = (Vec::new(), false);
        for statement in self.statements.iter().filter(|own| own.effect == Verdict::Allow) {
            let Listed { items, negated } = &statement.resources;
            for start in items.iter().map(Pattern::fixed_before_slash) {
                match start.as_deref().and_then(|start| start.strip_prefix(ARN_PREFIX)) {
                    Some(bucket) if !negated => named.push(bucket.to_owned()),
                    _ => opens_others |= statement.actions.iter().any(|action| !finding.contains(action)),
                }
            }
        }
        (named, opens_others)
    }

    /// Whether an unsigned request may download an object of `bucket` that no statement singles out.
    pub fn lets_anyone_read(&self, bucket: &str) -> bool {
        struct Nobody;
        impl Facts for Nobody {
            fn values(&self, fact: &Fact) -> Vec<String> {
                Vec::from_iter((*fact == Fact::PrincipalType).then(|| "Anonymous".into()))
            }
        }
        let resource = format!("{ARN_PREFIX}{bucket}/\u{1}");
        self.decide(Action::GetObject, &resource, &Nobody, &Budget::default()) == Verdict::Allow
    }

    /// Whether it allows something to everyone, without a condition that narrows who that is.
    pub fn is_public(&self) -> bool {
        self.public_statements().next().is_some()
    }

    /// Whether it allows everyone more than to download the current versions of objects.
    pub fn is_public_beyond_reading(&self) -> bool {
        let mut actions = self.public_statements().flat_map(|statement| &statement.actions);
        actions.any(|action| !matches!(action, Action::GetObject | Action::HeadObject))
    }

    fn public_statements(&self) -> impl Iterator<Item = &Statement> {
        self.statements.iter().filter(|statement| {
            statement.effect == Verdict::Allow
                && statement.principals.items.contains(&Principal::Everyone)
                && !statement.conditions.iter().any(Condition::narrows_callers)
        })
    }
}

#[derive(Debug)]
pub(crate) struct Statement {
    effect: Verdict,
    principals: Listed<Principal>,
    /// Wildcards and `NotAction` are resolved when the document is read.
    actions: Vec<Action>,
    resources: Listed<Pattern>,
    conditions: Vec<Condition>,
}

/// An element that has a `Not` form.
#[derive(Debug)]
pub(crate) struct Listed<T> {
    items: Vec<T>,
    negated: bool,
}

impl<T> Listed<T> {
    fn covers(&self, matches: impl Fn(&T) -> bool) -> bool {
        self.items.iter().any(matches) != self.negated
    }
}

#[derive(Debug, PartialEq)]
pub(crate) enum Principal {
    Everyone,
    /// By its id or its name.
    Account(String),
}

impl Principal {
    fn is_among(&self, names: &[String]) -> bool {
        match self {
            Self::Everyone => true,
            Self::Account(account) => names.contains(account),
        }
    }
}

#[cfg(test)]
mod tests;
