//! What makes a node or an account well formed, whether it comes from a file, a flag or the admin API.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use url::Url;

use crate::{AccountSpec, Invalid, NodeSpec, STANDARD_TIER};

const SCHEMES: [&str; 5] = ["http", "https", "s3", "gs", "az"];
const MAX_NAME: usize = 200;
/// Options whose file holds a token that is renewed, so that the client has to read it by itself.
const TOKEN_FILES: [&str; 3] =
    ["web_identity_token_file", "container_authorization_token_file", "federated_token_file"];

/// What a node's location names.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum NodeKind {
    Directory,
    Server,
    Bucket,
}

impl NodeKind {
    pub fn of(location: &str) -> Self {
        match location.split_once("://") {
            None => Self::Directory,
            Some(("http" | "https", _)) => Self::Server,
            Some(_) => Self::Bucket,
        }
    }
}

impl NodeSpec {
    /// For the `_file` twin of an option, the option that takes the file's content.
    pub fn option_in_file(key: &str) -> Option<&str> {
        key.strip_suffix("_file").filter(|_| !TOKEN_FILES.iter().any(|name| key.ends_with(name)))
    }

    /// A node at a path or URL, named after it. A relative path starts at `base`.
    pub fn at(location: &str, base: &Path) -> Result<Self, Invalid> {
        let location = location.trim();
        let location =
            if location.contains("://") { node_url(location)? } else { node_path(location, base)? };
        let name = Self::long_name(&location);
        let tier = STANDARD_TIER.into();
        Ok(Self { name, location, zone: None, tier, capacity: None, options: BTreeMap::new() })
    }

    /// Stands for the name of a node that was given none: all the words of its location.
    pub fn long_name(location: &str) -> String {
        let place = location.split_once("://").map_or(location, |(_, rest)| rest);
        let words: Vec<_> = place.split(|c| !is_name_character(c)).filter(|word| !word.is_empty()).collect();
        let name = words.join("-");
        name.chars().skip(name.chars().count().saturating_sub(MAX_NAME)).collect()
    }

    /// What a new directory that was given no name is called: as few of the last words of its path as make a name
    /// that is not taken. A last `anabranch` tells nothing.
    pub fn short_name(location: &str, is_taken: impl Fn(&str) -> bool) -> String {
        let path = location.trim_end_matches("/anabranch");
        let tails = path.rmatch_indices('/').map(|(start, _)| Self::long_name(&path[start..]));
        let mut tails = tails.filter(|_| NodeKind::of(location) == NodeKind::Directory);
        let short = tails.find(|name| check_name("name", name).is_ok() && !is_taken(name));
        short.unwrap_or_else(|| Self::long_name(location))
    }

    pub fn validate(&self) -> Result<(), Invalid> {
        check_name("name", &self.name)?;
        self.zone.iter().try_for_each(|zone| check_name("zone", zone))?;
        if self.tier.is_empty() || !self.tier.bytes().all(|c| matches!(c, b'A'..=b'Z' | b'0'..=b'9' | b'_')) {
            let problem = format!("{:?} is not a storage class; write it like \"STANDARD\"", self.tier);
            return Err(Invalid::new("tier", problem));
        }
        if self.capacity.is_some_and(|bytes| bytes < 1_000_000) {
            return Err(Invalid::new("capacity", "is under 1 MB; give it a unit, like \"4 TB\""));
        }
        let is_bucket = NodeKind::of(&self.location) == NodeKind::Bucket;
        if is_bucket && self.capacity.is_none() {
            return Err(Invalid::new(
                "capacity",
                "a bucket has no size of its own; state one, like \"4 TB\"",
            ));
        }
        if !is_bucket && !self.options.is_empty() {
            return Err(Invalid::new("options", "only a cloud bucket takes options; remove them"));
        }
        Ok(())
    }
}

impl AccountSpec {
    pub fn validate(&self) -> Result<(), Invalid> {
        check_name("name", &self.name)?;
        check_access_key(&self.access_key).map_err(|problem| Invalid::new("access_key", problem))?;
        if self.secret_key.expose().is_empty() {
            return Err(Invalid::new("secret_key", "is empty; give a long random text"));
        }
        if self.id.as_ref().is_some_and(|id| id.is_empty() || !id.bytes().all(|c| c.is_ascii_graphic())) {
            return Err(Invalid::new("id", "must be printable ASCII with no spaces; omit it to derive one"));
        }
        if self.email.as_ref().is_some_and(|email| !email.contains('@')) {
            return Err(Invalid::new("email", "is not an address; write it like \"backup@example.com\""));
        }
        Ok(())
    }
}

pub fn check_name(key: &str, name: &str) -> Result<(), Invalid> {
    let is_sound = name.chars().count() <= MAX_NAME
        && name.chars().all(is_name_character)
        && name.chars().any(char::is_alphanumeric);
    let remedy = format!("use up to {MAX_NAME} letters, digits, '.', '_' and '-'");
    if is_sound { Ok(()) } else { Err(Invalid::new(key, format!("{name:?} is not a name; {remedy}"))) }
}

/// The characters refused here separate the fields of an `Authorization` header.
pub(crate) fn check_access_key(key: &str) -> Result<(), &'static str> {
    let is_sound =
        (1..=128).contains(&key.len()) && key.bytes().all(|c| c.is_ascii_graphic() && !b"/,:".contains(&c));
    if is_sound { Ok(()) } else { Err("must be 1 to 128 ASCII characters, with no space, '/', ',' or ':'") }
}

/// An absolute path, without `.` parts or a trailing slash, so that one directory has one spelling.
pub(crate) fn resolve(path: &Path, base: &Path) -> PathBuf {
    let path = match (path.strip_prefix("~"), std::env::home_dir()) {
        (Ok(rest), Some(home)) => home.join(rest),
        _ => base.join(path),
    };
    std::path::absolute(&path).unwrap_or(path).components().collect()
}

fn is_name_character(c: char) -> bool {
    // macOS writes an accent as a mark after its letter.
    c.is_alphanumeric() || matches!(c, '.' | '_' | '-' | '\u{300}'..='\u{36f}')
}

fn node_path(text: &str, base: &Path) -> Result<String, Invalid> {
    if text.is_empty() {
        return Err(Invalid::new("path", "is empty; name a directory"));
    }
    if !text.contains('/') && text.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok()) {
        let remedy = format!("write \"http://{text}\" for a node server, or \"./{text}\" for a directory");
        return Err(Invalid::new("path", format!("{text:?} looks like an address; {remedy}")));
    }
    let path = resolve(Path::new(text), base).into_os_string();
    path.into_string().map_err(|_| Invalid::new("path", "is not UTF-8; choose another directory"))
}

fn node_url(text: &str) -> Result<String, Invalid> {
    let wrong = |problem: &str| {
        Invalid::new(
            "url",
            format!("{problem}; write it like \"http://host:9100\" or \"s3://bucket/prefix\""),
        )
    };
    let url = Url::parse(text).map_err(|error| wrong(&error.to_string()))?;
    if !SCHEMES.contains(&url.scheme()) || !url.has_host() {
        return Err(wrong(&format!("needs a host, and one of the schemes {}", SCHEMES.join(", "))));
    }
    if !url.username().is_empty() || url.password().is_some() || url.query().or(url.fragment()).is_some() {
        return Err(wrong("takes no credentials, query or fragment"));
    }
    if url.scheme().starts_with("http") && url.path() != "/" {
        return Err(wrong("a node server has no path"));
    }
    Ok(url.as_str().trim_end_matches('/').to_owned())
}
