//! Errors that say where a setting is wrong and what to write instead.

use std::fmt::Display;

/// A wrong setting. Its text never holds a secret.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{place}: {problem}")]
pub struct ConfigError {
    /// A file and key, a flag, or a variable.
    pub place: String,
    pub problem: String,
}

/// A wrong field, before it is known which file or request it came from.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{key}: {problem}")]
pub struct Invalid {
    pub key: String,
    pub problem: String,
}

impl ConfigError {
    pub(crate) fn new(place: impl Display, problem: impl Display) -> Self {
        Self { place: place.to_string(), problem: problem.to_string() }
    }
}

impl Invalid {
    pub fn new(key: impl Display, problem: impl Display) -> Self {
        Self { key: key.to_string(), problem: problem.to_string() }
    }

    /// Names the field as a member of the `index`th entry of a list, counting from 0.
    pub(crate) fn within(self, list: &str, index: usize) -> Self {
        Self { key: format!("{list}[{index}].{}", self.key), ..self }
    }
}
