//! One question put to a policy: which facts it may see, and how much work it may take.

use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;

use super::action::Action;
use super::fact::{Fact, Facts};

/// The comparisons of characters that one request may still cause. Patterns and texts both come from users, and
/// matching can cost the product of their lengths.
pub struct Budget(AtomicI64);

impl Budget {
    const FOR_A_REQUEST: i64 = 2_000_000;
    /// Enough to go once through the longest policy, so that a batch of many keys is not refused for its length.
    const FOR_A_QUESTION: i64 = 25_000;

    pub fn unlimited() -> Self {
        Self(i64::MAX.into())
    }

    pub fn left(&self) -> usize {
        self.0.load(Relaxed).try_into().unwrap_or(0)
    }

    pub fn spend(&self, steps: usize) {
        self.0.fetch_sub(steps as i64, Relaxed);
    }
}

impl Default for Budget {
    fn default() -> Self {
        Self(Self::FOR_A_REQUEST.into())
    }
}

pub struct Inquiry<'a> {
    action: Action,
    facts: &'a dyn Facts,
    pub budget: &'a Budget,
}

impl<'a> Inquiry<'a> {
    pub fn new(action: Action, facts: &'a dyn Facts, budget: &'a Budget) -> Self {
        if budget.left() > 0 {
            budget.0.fetch_add(Budget::FOR_A_QUESTION, Relaxed);
        }
        Self { action, facts, budget }
    }

    pub fn values(&self, fact: &Fact) -> Vec<String> {
        if !self.action.has(fact) || self.budget.left() == 0 {
            return Vec::new();
        }
        let values = self.facts.values(fact);
        self.budget.spend(values.iter().map(String::len).sum());
        values
    }
}
