//! Reads single values and lists of a TOML document, and names the key of one that is wrong.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use toml::Value;

use crate::rules::resolve;
use crate::secrets::read_secret;
use crate::{Invalid, Secret, read_text};

/// A value of any type as text, so that `capacity = 4` gets the same help as `capacity = "4"`.
pub(crate) fn text(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), str::to_owned)
}

pub(crate) fn parsed<T>(
    key: &str,
    value: &Option<Value>,
    parse: impl Fn(&str) -> Result<T, String>,
) -> Result<Option<T>, Invalid> {
    value.as_ref().map(|value| parse(&text(value))).transpose().map_err(|problem| Invalid::new(key, problem))
}

pub(crate) fn count<T: TryFrom<i64>>(
    key: &str,
    value: Option<i64>,
    range: RangeInclusive<i64>,
) -> Result<Option<T>, Invalid> {
    let refusal = || Invalid::new(key, format!("give a number from {} to {}", range.start(), range.end()));
    value
        .map(|value| T::try_from(value).ok().filter(|_| range.contains(&value)).ok_or_else(refusal))
        .transpose()
}

pub(crate) fn secret_in(key: &str, file: impl AsRef<Path>, base: &Path) -> Result<Secret, Invalid> {
    read_secret(&resolve(file.as_ref(), base)).map_err(|error| Invalid::new(key, error))
}

pub(crate) fn entries<E, T>(
    list: &str,
    all: &[E],
    spec: impl Fn(&E) -> Result<T, Invalid>,
) -> Result<Vec<T>, Invalid> {
    all.iter().enumerate().map(|(index, entry)| spec(entry).map_err(|e| e.within(list, index))).collect()
}

pub(crate) fn distinct<'a>(
    list: &str,
    key: &str,
    values: impl Iterator<Item = &'a String>,
) -> Result<(), Invalid> {
    let mut seen = BTreeMap::new();
    for (index, value) in values.enumerate() {
        if let Some(first) = seen.insert(value, index) {
            let problem = format!("{value:?} is used by {list}[{first}] too; each entry needs its own");
            return Err(Invalid::new(key, problem).within(list, index));
        }
    }
    Ok(())
}

/// The value of `key`, or what is in the file that `KEY_file` names.
pub(crate) fn secret_or_file(
    key: &str,
    text: &Option<Value>,
    file: &Option<PathBuf>,
    base: &Path,
) -> Result<Option<Secret>, Invalid> {
    match (text, file) {
        (None, None) => Ok(None),
        (Some(Value::String(secret)), None) => Ok(Some(Secret::new(secret.trim()))),
        (Some(_), None) => Err(Invalid::new(key, "is not text; put it in quotes")),
        (None, Some(file)) => secret_in(&format!("{key}_file"), file, base).map(Some),
        (Some(_), Some(_)) => Err(Invalid::new(key, format!("give either it or `{key}_file`, and not both"))),
    }
}

/// The text of the file that `key` names.
pub(crate) fn text_in(key: &str, file: &Option<PathBuf>, base: &Path) -> Result<Option<String>, Invalid> {
    file.as_ref()
        .map(|file| read_text(&resolve(file, base)).map_err(|error| Invalid::new(key, error)))
        .transpose()
}
