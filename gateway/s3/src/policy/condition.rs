//! One test of a statement's `Condition` block: an operator, a key and its values.

use std::cmp::Ordering;
use std::net::IpAddr;
use std::time::SystemTime;

use ipnet::IpNet;

use super::fact::{ANONYMOUS, Fact};
use super::inquiry::Inquiry;
use super::pattern::Pattern;
use crate::wire::dates;

#[derive(Debug)]
pub struct Condition {
    fact: Fact,
    test: Test,
    negated: bool,
    /// Whether every value of the fact must pass, or one is enough. Either is vacuous for an absent fact.
    every: bool,
    if_exists: bool,
}

impl Condition {
    pub fn parse(operator: &str, key: &str, values: &[String], variables: bool) -> Result<Self, String> {
        let unknown = || format!("The condition operator {operator:?} is not supported.");
        let (every, name) = match operator.split_once(':') {
            Some(("ForAllValues", name)) => (Some(true), name),
            Some(("ForAnyValue", name)) => (Some(false), name),
            _ => (None, operator),
        };
        let (name, if_exists) = name.strip_suffix("IfExists").map_or((name, false), |name| (name, true));
        let patterns = |wildcards| {
            values.iter().map(|value| Pattern::parse(value, wildcards, variables)).collect::<Result<_, _>>()
        };
        let test = match name {
            "StringEquals" | "StringNotEquals" => Test::Text(patterns(false)?),
            "StringEqualsIgnoreCase" | "StringNotEqualsIgnoreCase" => Test::TextInAnyCase(patterns(false)?),
            "StringLike" | "StringNotLike" | "ArnLike" | "ArnNotLike" | "ArnEquals" | "ArnNotEquals" => {
                Test::Text(patterns(true)?)
            }
            "IpAddress" | "NotIpAddress" => Test::Network(each(values, "an address or network", network)?),
            "Bool" => Test::Bool(each(values, "true or false", boolean)?),
            "Null" => Test::Null(each(values, "true or false", boolean)?),
            _ => match (
                name.strip_prefix("Numeric").and_then(orderings),
                name.strip_prefix("Date").and_then(orderings),
            ) {
                (Some(wanted), _) => {
                    Test::Number(wanted, each(values, "a number", |text| text.parse().ok())?)
                }
                (_, Some(wanted)) => Test::Date(wanted, each(values, "a date", date)?),
                _ => return Err(unknown()),
            },
        };
        let negated = name.contains("Not");
        Ok(Self { fact: Fact::parse(key)?, test, negated, every: every.unwrap_or(negated), if_exists })
    }

    pub fn holds(&self, inquiry: &Inquiry) -> bool {
        let values = inquiry.values(&self.fact);
        let passes = |value: &String| self.test.passes(value, inquiry) != self.negated;
        match &self.test {
            Test::Null(wanted) => wanted.contains(&values.is_empty()),
            _ if values.is_empty() && self.if_exists => true,
            _ if self.every => values.iter().all(passes),
            _ => values.iter().any(passes),
        }
    }

    /// Whether it pins the caller to known accounts or networks, which keeps a policy from counting as public.
    pub fn narrows_callers(&self) -> bool {
        let is_narrow =
            |network: &IpNet| network.prefix_len() >= if network.addr().is_ipv4() { 8 } else { 32 };
        let pins = match (&self.fact, &self.test) {
            (Fact::SourceIp, Test::Network(networks)) => networks.iter().all(is_narrow),
            (Fact::AccountId | Fact::AccountName | Fact::PrincipalArn, Test::Text(texts)) => {
                texts.iter().all(|text| text.fixed().is_some_and(|text| text != ANONYMOUS))
            }
            _ => false,
        };
        pins && !(self.negated || self.every || self.if_exists)
    }
}

#[derive(Debug)]
enum Test {
    Text(Vec<Pattern>),
    TextInAnyCase(Vec<Pattern>),
    Number(&'static [Ordering], Vec<f64>),
    Date(&'static [Ordering], Vec<SystemTime>),
    Network(Vec<IpNet>),
    Bool(Vec<bool>),
    Null(Vec<bool>),
}

impl Test {
    fn passes(&self, value: &str, inquiry: &Inquiry) -> bool {
        match self {
            Self::Text(patterns) => patterns.iter().any(|pattern| pattern.matches(value, inquiry)),
            Self::TextInAnyCase(patterns) => {
                patterns.iter().any(|pattern| pattern.matches_in_any_case(value, inquiry))
            }
            Self::Number(wanted, bounds) => compares(value.parse().ok(), wanted, bounds),
            Self::Date(wanted, bounds) => compares(date(value), wanted, bounds),
            Self::Network(networks) => value
                .parse()
                .is_ok_and(|address: IpAddr| networks.iter().any(|network| network.contains(&address))),
            Self::Bool(wanted) | Self::Null(wanted) => {
                boolean(value).is_some_and(|value| wanted.contains(&value))
            }
        }
    }
}

fn compares<T: PartialOrd>(value: Option<T>, wanted: &[Ordering], bounds: &[T]) -> bool {
    bounds.iter().filter_map(|bound| value.as_ref()?.partial_cmp(bound)).any(|order| wanted.contains(&order))
}

fn orderings(comparison: &str) -> Option<&'static [Ordering]> {
    use Ordering::*;
    Some(match comparison {
        "Equals" | "NotEquals" => &[Equal],
        "LessThan" => &[Less],
        "LessThanEquals" => &[Less, Equal],
        "GreaterThan" => &[Greater],
        "GreaterThanEquals" => &[Greater, Equal],
        _ => return None,
    })
}

fn each<T>(values: &[String], kind: &str, parse: impl Fn(&str) -> Option<T>) -> Result<Vec<T>, String> {
    values.iter().map(|value| parse(value).ok_or_else(|| format!("{value:?} is not {kind}."))).collect()
}

fn network(text: &str) -> Option<IpNet> {
    text.parse().ok().or_else(|| text.parse::<IpAddr>().ok().map(IpNet::from))
}

fn boolean(text: &str) -> Option<bool> {
    text.to_ascii_lowercase().parse().ok()
}

fn date(text: &str) -> Option<SystemTime> {
    let day = || dates::parse_iso(&format!("{text}T00:00:00Z"));
    dates::parse_iso(text).or_else(day).or_else(|| dates::from_seconds(text.parse().ok()?))
}
