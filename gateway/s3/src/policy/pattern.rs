//! Text with wildcards and `${...}` variables.

use std::borrow::Cow;

use super::fact::Fact;
use super::inquiry::{Budget, Inquiry};

#[derive(Debug)]
pub struct Pattern(Vec<Piece>);

impl Pattern {
    /// With `wildcards`, `*` and `?` match any run and any one character. With `variables`, `${key}` stands
    /// for a fact of the request, and `${*}`, `${?}` and `${$}` for those characters.
    pub fn parse(mut text: &str, wildcards: bool, variables: bool) -> Result<Self, String> {
        let literal = |text: &str| {
            Piece::Glyphs(
                text.chars().map(|char| if wildcards { glyph(char) } else { Glyph::Char(char) }).collect(),
            )
        };
        let mut pieces = Vec::new();
        while variables && let Some((before, rest)) = text.split_once("${") {
            let (name, after) =
                rest.split_once('}').ok_or_else(|| format!("{text:?} has an unclosed variable."))?;
            pieces.push(literal(before));
            pieces.push(match name {
                "*" | "?" | "$" => Piece::Glyphs(name.chars().map(Glyph::Char).collect()),
                _ => Piece::Variable(Fact::parse(name)?),
            });
            text = after;
        }
        pieces.push(literal(text));
        Ok(Self(pieces))
    }

    pub fn matches(&self, text: &str, inquiry: &Inquiry) -> bool {
        self.matches_by(text, inquiry, |a, b| a == b)
    }

    pub fn matches_in_any_case(&self, text: &str, inquiry: &Inquiry) -> bool {
        self.matches_by(text, inquiry, |a, b| a.to_lowercase().eq(b.to_lowercase()))
    }

    /// The only text that matches, if it is the same whoever asks.
    pub fn fixed(&self) -> Option<String> {
        let [Piece::Glyphs(glyphs)] = &self.0[..] else { return None };
        glyphs.iter().map(|glyph| if let Glyph::Char(char) = glyph { Some(char) } else { None }).collect()
    }

    /// The text before the first slash, if that is the same in all that matches.
    pub fn fixed_before_slash(&self) -> Option<String> {
        let mut text = String::new();
        for piece in &self.0 {
            let Piece::Glyphs(glyphs) = piece else { return None };
            for glyph in glyphs {
                match glyph {
                    Glyph::Char('/') => return Some(text),
                    Glyph::Char(char) => text.push(*char),
                    Glyph::AnyChar | Glyph::AnyRun => return None,
                }
            }
        }
        Some(text)
    }

    /// A variable that the request lacks matches nothing, and its value never acts as a wildcard.
    fn matches_by(&self, text: &str, inquiry: &Inquiry, same: fn(char, char) -> bool) -> bool {
        let mut glyphs = Cow::Borrowed(&[][..]);
        for piece in &self.0 {
            match piece {
                Piece::Glyphs(some) if glyphs.is_empty() => glyphs = some.into(),
                Piece::Glyphs(some) => glyphs.to_mut().extend_from_slice(some),
                Piece::Variable(fact) => match &inquiry.values(fact)[..] {
                    [value] => glyphs.to_mut().extend(value.chars().map(Glyph::Char)),
                    _ => return false,
                },
            }
        }
        fits(glyphs.iter().copied(), text, same, inquiry.budget)
    }
}

/// Matches `*` and `?`, ignoring ASCII case. Nothing matches once `budget` is spent.
pub fn matches_wildcard(pattern: &str, text: &str, budget: &Budget) -> bool {
    fits(pattern.chars().map(glyph), text, |a, b| a.eq_ignore_ascii_case(&b), budget)
}

#[derive(Debug)]
enum Piece {
    Glyphs(Vec<Glyph>),
    Variable(Fact),
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Glyph {
    Char(char),
    AnyChar,
    AnyRun,
}

fn glyph(char: char) -> Glyph {
    match char {
        '*' => Glyph::AnyRun,
        '?' => Glyph::AnyChar,
        _ => Glyph::Char(char),
    }
}

/// Backtracks only to the latest `*`, so the cost is at most the product of the two lengths.
fn fits(
    mut glyphs: impl Iterator<Item = Glyph> + Clone,
    text: &str,
    same: fn(char, char) -> bool,
    budget: &Budget,
) -> bool {
    let (mut text, mut retry) = (text.chars(), None);
    let (most, mut steps) = (budget.left(), 0);
    let outcome = loop {
        steps += 1;
        let glyph = glyphs.next();
        if steps > most {
            break false;
        } else if glyph == Some(Glyph::AnyRun) {
            if glyphs.clone().next().is_none() {
                break true;
            }
            retry = Some((glyphs.clone(), text.clone()));
            continue;
        }
        match (glyph, text.next()) {
            (_, None) => break glyph.is_none(),
            (Some(Glyph::AnyChar), Some(_)) => {}
            (Some(Glyph::Char(wanted)), Some(found)) if same(wanted, found) => {}
            _ => {
                let Some((rest, from)) = &mut retry else { break false };
                from.next();
                (glyphs, text) = (rest.clone(), from.clone());
            }
        }
    };
    budget.spend(steps);
    outcome
}
