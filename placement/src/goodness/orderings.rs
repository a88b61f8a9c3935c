//! The operator's constraints on the weights, such as `write <= read`.

use super::TERMS;

const NAMES: [&str; TERMS] = ["read", "write", "free", "load", "requests", "latency"];
const READ: usize = 0;
const WRITE: usize = 1;
const FREE: usize = 2;
const LOAD: usize = 3;
const REQUESTS: usize = 4;
const LATENCY: usize = 5;

/// Which weights may not exceed which others.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Orderings(Vec<(usize, usize)>);

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum OrderingsError {
    #[error("`{0}` is not an ordering; write it like `write <= read`")]
    Syntax(String),
    #[error("`{0}` is not a weight; use read, write, free, load, requests or latency")]
    UnknownWeight(String),
    #[error("`{0}` contradicts itself or the orderings before it; remove one of them")]
    Contradiction(String),
}

impl Default for Orderings {
    /// The published orderings, and `read` as the largest weight.
    fn default() -> Self {
        let published = [(WRITE, READ), (LOAD, WRITE), (LOAD, LATENCY), (WRITE, FREE), (REQUESTS, FREE)];
        Self(published.into_iter().chain([(FREE, READ), (LATENCY, READ)]).collect())
    }
}

impl Orderings {
    /// Reads orderings that replace the defaults. With none, the defaults stand.
    pub fn parse(lines: &[String]) -> Result<Self, OrderingsError> {
        if lines.is_empty() {
            return Ok(Self::default());
        }
        let mut orderings = Self(Vec::new());
        for line in lines {
            let (lesser, greater) = line
                .split_once("<=")
                .or_else(|| line.split_once(">=").map(|(greater, lesser)| (lesser, greater)))
                .ok_or_else(|| OrderingsError::Syntax(line.clone()))?;
            let pair = (term(lesser)?, term(greater)?);
            if orderings.implies(pair.1, pair.0) {
                return Err(OrderingsError::Contradiction(line.clone()));
            }
            if !orderings.0.contains(&pair) {
                orderings.0.push(pair);
            }
        }
        Ok(orderings)
    }

    /// Indexes of terms, the lesser first.
    pub(super) fn pairs(&self) -> &[(usize, usize)] {
        &self.0
    }

    fn implies(&self, lesser: usize, greater: usize) -> bool {
        lesser == greater || self.0.iter().any(|&(from, to)| from == lesser && self.implies(to, greater))
    }
}

fn term(name: &str) -> Result<usize, OrderingsError> {
    let name = name.trim();
    let index = NAMES.iter().position(|known| known.eq_ignore_ascii_case(name));
    index.ok_or_else(|| OrderingsError::UnknownWeight(name.to_owned()))
}
