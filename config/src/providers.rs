//! The `[[providers]]` of the settings: who vouches for people and programs, and what they then get.

use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use serde::Deserialize;
use toml::Value;
use url::{Host, Url};

use crate::fields::{distinct, entries, parsed, secret_or_file, text_in};
use crate::rules::{check_name, resolve};
use crate::{Access, Invalid, KeyLimit, LimitFields, Secret, parse_duration};

pub const LONGEST_SESSION: Duration = Duration::from_hours(12);

/// An OpenID Connect provider.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ProviderSpec {
    pub name: String,
    pub issuer: String,
    /// With it, the console offers a login.
    pub client_id: Option<String>,
    pub client_secret: Option<Secret>,
    pub scopes: Vec<String>,
    /// A token that is traded for credentials must be meant for one of these.
    pub audiences: Vec<String>,
    pub groups_claim: String,
    /// PEM certificates to trust in place of the system's.
    pub ca: Option<String>,
    /// Holds a bearer token, for a provider that shows its keys only to those who have one.
    pub token_file: Option<PathBuf>,
    pub roles: Vec<RoleSpec>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct RoleSpec {
    pub name: String,
    pub subjects: Vec<String>,
    pub groups: Vec<String>,
    /// `None` for the administrator's role.
    pub account: Option<String>,
    pub limit: Option<KeyLimit>,
    pub longest_session: Duration,
    /// Sessions from before it have ended.
    pub sessions_since: Option<SystemTime>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an entry that starts with [[providers]]")]
pub(crate) struct Provider {
    name: String,
    issuer: String,
    client_id: Option<String>,
    client_secret: Option<Value>,
    client_secret_file: Option<PathBuf>,
    scopes: Option<Vec<String>>,
    audiences: Option<Vec<String>>,
    groups_claim: Option<String>,
    ca: Option<PathBuf>,
    token_file: Option<PathBuf>,
    #[serde(default)]
    roles: Vec<Role>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an entry that starts with [[providers.roles]]")]
struct Role {
    name: String,
    #[serde(default)]
    subjects: Vec<String>,
    #[serde(default)]
    groups: Vec<String>,
    #[serde(default)]
    administrator: bool,
    account: Option<String>,
    bucket: Option<String>,
    prefix: Option<String>,
    access: Option<Access>,
    policy_file: Option<PathBuf>,
    longest_session: Option<Value>,
    sessions_since: Option<Value>,
}

impl Provider {
    pub fn spec(&self, base: &Path) -> Result<ProviderSpec, Invalid> {
        check_name("name", &self.name)?;
        let issuer = self.issuer.trim();
        if !Url::parse(issuer).is_ok_and(|url| is_private_channel(&url) && url.query().is_none()) {
            return Err(Invalid::new(
                "issuer",
                "write it as its tokens do, like \"https://login.example.com\"",
            ));
        }
        let client_id = self.client_id.as_ref().map(|id| id.trim().to_owned());
        let client_secret =
            secret_or_file("client_secret", &self.client_secret, &self.client_secret_file, base)?;
        if client_id.as_deref().map_or(client_secret.is_some(), str::is_empty) {
            return Err(Invalid::new("client_id", "give the id that the provider has for the console"));
        }
        let audiences = self.audiences.clone().unwrap_or_else(|| Vec::from_iter(client_id.clone()));
        if (audiences.is_empty() && client_id.is_none()) || audiences.iter().any(String::is_empty) {
            return Err(Invalid::new(
                "audiences",
                "name those that tokens must be meant for, or give `client_id`",
            ));
        }
        let scopes =
            self.scopes.clone().unwrap_or_else(|| ["openid", "profile", "email"].map(String::from).into());
        if !scopes.iter().any(|scope| scope == "openid") {
            return Err(Invalid::new("scopes", "\"openid\" must be among them"));
        }
        let roles = entries("roles", &self.roles, |role| role.spec(base, client_id.is_some()))?;
        distinct("roles", "name", roles.iter().map(|role| &role.name))?;
        Ok(ProviderSpec {
            name: self.name.clone(),
            issuer: issuer.into(),
            client_id,
            client_secret,
            scopes,
            audiences,
            groups_claim: self.groups_claim.clone().unwrap_or("groups".into()),
            ca: text_in("ca", &self.ca, base)?,
            token_file: self.token_file.as_ref().map(|file| resolve(file, base)),
            roles,
        })
    }
}

impl Role {
    fn spec(&self, base: &Path, has_login: bool) -> Result<RoleSpec, Invalid> {
        check_name("name", &self.name)?;
        let mut members = self.subjects.iter().chain(&self.groups).peekable();
        if members.peek().is_none() || members.any(|member| member.trim().is_empty() || member.contains('*'))
        {
            let remedy = "name its members here or under `groups`, each in full; there are no wildcards";
            return Err(Invalid::new("subjects", remedy));
        }
        let (bucket, prefix, access) = (self.bucket.clone(), self.prefix.clone(), self.access);
        let policy = text_in("policy_file", &self.policy_file, base)?;
        let limit = LimitFields { bucket, prefix, access, policy, ..LimitFields::default() }.limit()?;
        match (self.administrator, &self.account) {
            (true, None) if limit.is_none() && has_login => {}
            (true, None) if limit.is_none() => {
                return Err(Invalid::new(
                    "administrator",
                    "that role is for the console; give the provider a `client_id`",
                ));
            }
            (true, _) => {
                return Err(Invalid::new("administrator", "that role has no account, bucket or policy"));
            }
            (false, None) => {
                return Err(Invalid::new(
                    "account",
                    "name the account that the role acts as, such as \"root\"",
                ));
            }
            (false, Some(_)) => {}
        }
        let longest_session =
            parsed("longest_session", &self.longest_session, parse_duration)?.unwrap_or(LONGEST_SESSION);
        if !(Duration::from_secs(1)..=LONGEST_SESSION).contains(&longest_session) {
            return Err(Invalid::new("longest_session", "give a time from 1s to 12h"));
        }
        let sessions_since = parsed("sessions_since", &self.sessions_since, moment)?;
        let (name, subjects, groups) = (self.name.clone(), self.subjects.clone(), self.groups.clone());
        Ok(RoleSpec {
            name,
            subjects,
            groups,
            account: self.account.clone(),
            limit,
            longest_session,
            sessions_since,
        })
    }
}

fn moment(text: &str) -> Result<SystemTime, String> {
    let time = humantime::parse_rfc3339(text.trim())
        .map_err(|_| "write it in UTC, like \"2026-12-25T09:30:00Z\"")?;
    // Until then it would end each new session too.
    let is_ahead = time > SystemTime::now() + Duration::from_mins(1);
    if is_ahead { Err("it is in the future; give the time in UTC".into()) } else { Ok(time) }
}

/// Whoever could change a provider's answers on their way could log in as anyone.
pub fn is_private_channel(url: &Url) -> bool {
    let is_here = match url.host() {
        Some(Host::Domain(name)) => name == "localhost",
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        None => false,
    };
    let has_credentials = !url.username().is_empty() || url.password().is_some();
    !has_credentials && (url.scheme() == "https" || (url.scheme() == "http" && is_here))
}
