//! The address that a visitor has asked for, and those that the visitor is sent on to.

use anabranch_catalog::{Redirect, Website};
use http::StatusCode;
use http::header::{HOST, LOCATION};
use percent_encoding::utf8_percent_encode;

use crate::authorise::request::Request;
use crate::wire::head::PATH_ESCAPES;
use crate::wire::reply::Reply;

pub struct Address<'a> {
    protocol: &'a str,
    host: &'a str,
    key: &'a str,
    query: Option<&'a str>,
}

impl<'a> Address<'a> {
    pub fn of(Request { head, origin, .. }: &Request<'a>) -> Self {
        let protocol = if origin.secure { "https" } else { "http" };
        Self {
            protocol,
            host: head.header(HOST).unwrap_or_default(),
            key: &head.key,
            query: head.uri.query(),
        }
    }

    /// By the first rule that fits. `status` is that of a read that has failed.
    pub fn redirect(&self, website: &Website, status: Option<u16>) -> Option<Reply> {
        let mut rules = website.rules.iter().filter(|rule| rule.on_status == status);
        let (redirect, rest) = match &website.redirect_all {
            Some(all) => (all, self.key),
            None => rules.find_map(|rule| {
                Some((&rule.redirect, self.key.strip_prefix(rule.prefix.as_deref().unwrap_or(""))?))
            })?,
        };
        let Redirect { protocol, host, key, prefix, status } = redirect;
        let path = match (key, prefix) {
            (Some(key), _) => key.clone(),
            (None, Some(prefix)) => format!("{prefix}{}", escaped(rest)),
            (None, None) => escaped(self.key),
        };
        let (protocol, host) =
            (protocol.as_deref().unwrap_or(self.protocol), host.as_deref().unwrap_or(self.host));
        let status = status.and_then(|status| StatusCode::from_u16(status).ok());
        Some(self.reply(
            status.unwrap_or(StatusCode::MOVED_PERMANENTLY),
            format!("{protocol}://{host}/{}", path.replace(' ', "%20")),
        ))
    }

    /// With a slash at its end, so that the links in a folder's page start from there.
    pub fn as_folder(&self) -> Reply {
        let path = escaped(self.key);
        // Two slashes in front would name another host.
        let path = path.strip_prefix('/').map_or_else(|| path.clone(), |rest| format!("%2F{rest}"));
        self.reply(StatusCode::FOUND, format!("/{path}/"))
    }

    fn reply(&self, status: StatusCode, mut location: String) -> Reply {
        if let Some(query) = self.query.filter(|_| !location.contains(['?', '#'])) {
            location = format!("{location}?{query}");
        }
        Reply::default().status(status).header(LOCATION, location)
    }
}

fn escaped(key: &str) -> String {
    utf8_percent_encode(key, PATH_ESCAPES).to_string()
}
