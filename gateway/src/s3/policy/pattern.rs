//! Text with wildcards and `${...}` variables.

use super::fact::{Fact, Facts};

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

    pub fn matches(&self, text: &str, facts: &dyn Facts) -> bool {
        self.matches_by(text, facts, |a, b| a == b)
    }

    pub fn matches_in_any_case(&self, text: &str, facts: &dyn Facts) -> bool {
        self.matches_by(text, facts, |a, b| a.to_lowercase().eq(b.to_lowercase()))
    }

    /// Whether only one text matches, whoever asks.
    pub fn is_fixed(&self) -> bool {
        matches!(&self.0[..], [Piece::Glyphs(glyphs)] if glyphs.iter().all(|glyph| matches!(glyph, Glyph::Char(_))))
    }

    /// A variable that the request lacks matches nothing, and its value never acts as a wildcard.
    fn matches_by(&self, text: &str, facts: &dyn Facts, same: fn(char, char) -> bool) -> bool {
        let mut glyphs = Vec::new();
        for piece in &self.0 {
            match piece {
                Piece::Glyphs(some) => glyphs.extend_from_slice(some),
                Piece::Variable(fact) => match &facts.values(fact)[..] {
                    [value] => glyphs.extend(value.chars().map(Glyph::Char)),
                    _ => return false,
                },
            }
        }
        fits(&glyphs, text, same)
    }
}

/// Matches `*` and `?`, ignoring ASCII case.
pub fn matches_wildcard(pattern: &str, text: &str) -> bool {
    fits(&pattern.chars().map(glyph).collect::<Vec<_>>(), text, |a, b| a.eq_ignore_ascii_case(&b))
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
fn fits(mut glyphs: &[Glyph], text: &str, same: fn(char, char) -> bool) -> bool {
    let mut text = text.chars();
    let mut retry = None;
    loop {
        if let [Glyph::AnyRun, rest @ ..] = glyphs {
            glyphs = rest;
            retry = Some((rest, text.clone()));
            continue;
        }
        match (glyphs, text.next()) {
            (_, None) => return glyphs.is_empty(),
            ([Glyph::AnyChar, rest @ ..], Some(_)) => glyphs = rest,
            ([Glyph::Char(wanted), rest @ ..], Some(found)) if same(*wanted, found) => glyphs = rest,
            _ => {
                let Some((rest, from)) = &mut retry else { return false };
                from.next();
                (glyphs, text) = (rest, from.clone());
            }
        }
    }
}
