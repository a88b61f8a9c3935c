//! Finds out who is calling.

pub mod claim;
pub mod session;
pub mod v2;
pub mod v4;

use std::sync::Arc;
use std::time::SystemTime;

use crate::wire::error::Code;
use anabranch_catalog::{AccessKey, Account, KeyHolder, Timestamp};
use anabranch_config::{Secret, Settings};
use anabranch_engine::Engine;
use http::StatusCode;
use ring::digest::{SHA256, digest};

use self::claim::{Claim, V4Claim, Validity, is_signature_parameter, mismatch};
use self::session::{Session, Sessions, foreign_token};
use self::v4::SigningKeys;
use crate::route;
use crate::wire::body::form::Fields;
use crate::wire::body::payload::Payload;
use crate::wire::denial::{Cause, Denial};
use crate::wire::error::{Error, Result, refusal};
use crate::wire::head::Head;
use crate::wire::signing::{Chain, EMPTY_SHA256, S3, STS, Scope, SigningKey, UNSIGNED_PAYLOAD, V4_ALGORITHM};
use crate::wire::{dates, limits};

pub enum Caller {
    Anonymous,
    /// Without a signature, it is someone who has logged in at the admin port.
    Known(Credentials, Option<Signature>),
    /// An operator who acts for an account, vouched for by the admin port.
    Operator(Account),
}

#[derive(Clone)]
pub enum Credentials {
    Key(Arc<KeyHolder>),
    Session(Arc<Session>),
}

/// How a request was signed, in the words of policy conditions.
#[derive(Clone, Copy)]
pub struct Signature {
    pub version: &'static str,
    pub place: &'static str,
    pub made: Option<SystemTime>,
}

pub struct Authenticator {
    engine: Engine,
    pub sessions: Sessions,
    signing_keys: SigningKeys,
    signature_v2: bool,
}

impl Credentials {
    pub fn account(&self) -> &Account {
        match self {
            Self::Key(holder) => &holder.account,
            Self::Session(session) => &session.account,
        }
    }

    /// The stored key, or the one that the session came from.
    pub fn key(&self) -> Option<&AccessKey> {
        match self {
            Self::Key(holder) => Some(&holder.key),
            Self::Session(session) => session.key.as_ref(),
        }
    }

    /// Each of them must allow what is asked. That of the key or role comes first.
    pub fn policies(&self) -> impl Iterator<Item = &str> {
        let (first, more) = match self {
            Self::Key(holder) => (holder.key.policy.as_deref(), &[][..]),
            Self::Session(session) => (session.policy.as_deref(), &session.ticket.policies[..]),
        };
        first.into_iter().chain(more.iter().map(String::as_str))
    }

    pub fn who(&self) -> Option<&str> {
        if let Self::Session(session) = self { session.ticket.who() } else { None }
    }
}

impl Caller {
    pub fn account(&self) -> Option<&Account> {
        match self {
            Self::Anonymous => None,
            Self::Known(credentials, _) => Some(credentials.account()),
            Self::Operator(account) => Some(account),
        }
    }

    pub fn credentials(&self) -> Option<&Credentials> {
        if let Self::Known(credentials, _) = self { Some(credentials) } else { None }
    }

    pub fn key(&self) -> Option<&AccessKey> {
        self.credentials()?.key()
    }

    pub fn signature(&self) -> Option<Signature> {
        if let Self::Known(_, signature) = self { *signature } else { None }
    }
}

impl Authenticator {
    pub fn new(engine: Engine, settings: &Settings) -> Self {
        let sessions = Sessions::new(engine.clone(), &settings.providers);
        Self { engine, sessions, signing_keys: SigningKeys::default(), signature_v2: settings.signature_v2 }
    }

    /// Verifies the request's signature, if it has one, and leaves `head` as if it had never been presigned.
    /// Returns with the caller the chain that signed chunks would continue.
    pub async fn authenticate(
        &self,
        head: &mut Head,
        payload: &mut Payload,
        now: Timestamp,
    ) -> Result<(Caller, Option<Chain>)> {
        let (caller, chain) = match Claim::parse(head)? {
            Claim::Anonymous if token_of(head).is_some() => return Err(foreign_token()),
            Claim::Anonymous => (Caller::Anonymous, None),
            Claim::V2(_) => (self.check_v2(head, now).await?, None),
            Claim::V4(claim) => {
                claim.scope.require(S3, Code::AuthorizationHeaderMalformed)?;
                let (credentials, key) = self.signer(head, &claim, now).await?;
                let chain = match v4::payload_hash(head, &claim) {
                    Some(hash) => v4::verify(head, &claim, key, hash)?,
                    None => Box::pin(verify_undeclared(head, &claim, key, payload)).await?,
                };
                (Caller::Known(credentials, Some(Signature::of(V4_ALGORITHM, claim.validity))), Some(chain))
            }
        };
        caller.key().inspect(|key| self.engine.note_key_use(key, now));
        if !head.query.is_empty() {
            head.query.retain(|(name, value)| {
                !is_signature_parameter(&name.to_ascii_lowercase()) && !is_placeholder(name, value)
            });
            let is_write = !head.method.is_safe();
            head.hoist(|name| {
                name.starts_with("x-amz-") || is_write && matches!(name, "if-match" | "if-none-match")
            })?;
        }
        Ok((caller, chain))
    }

    /// The same for a call of STS, whose signature always covers its whole body.
    pub async fn authenticate_sts(&self, head: &Head, body: &[u8], now: Timestamp) -> Result<Credentials> {
        let Claim::V4(claim) = Claim::parse(head)? else {
            let message = "The request must be signed with Signature V4.";
            return Err(Error::custom("MissingAuthenticationToken", StatusCode::FORBIDDEN, message));
        };
        // Else whoever holds a link to the S3 service could trade it for credentials.
        claim.scope.require(STS, Code::SignatureDoesNotMatch)?;
        let (credentials, key) = self.signer(head, &claim, now).await?;
        v4::verify(head, &claim, key, &hex::encode(digest(&SHA256, body)))?;
        credentials.key().inspect(|key| self.engine.note_key_use(key, now));
        Ok(credentials)
    }

    /// Verifies the signature over a browser upload's policy.
    pub async fn authenticate_form(&self, fields: &Fields, now: Timestamp) -> Result<Caller> {
        let field = |name| {
            fields.get(name).ok_or_else(|| refusal!(InvalidArgument, "The form needs a field named {name}."))
        };
        let policy = field("policy")?;
        let token = fields.get(TOKEN).map(String::as_str).filter(|token| !token.is_empty());
        let (credentials, access_key, version, made, is_genuine) = if fields.contains_key("x-amz-algorithm") {
            if field("x-amz-algorithm")? != V4_ALGORITHM {
                return Err(refusal!(InvalidArgument, "x-amz-algorithm must be {V4_ALGORITHM}."));
            }
            let made = dates::parse_compact(field("x-amz-date")?);
            let made =
                made.ok_or_else(|| refusal!(InvalidArgument, "x-amz-date must read YYYYMMDDTHHMMSSZ."))?;
            let scope = Scope::parse(field("x-amz-credential")?, made, Code::InvalidArgument)?;
            scope.require(S3, Code::InvalidArgument)?;
            let credentials = self.credentials(scope.access_key, token, now).await?;
            let is_genuine =
                self.signing_key(&credentials, &scope, made)?.signed(policy, field("x-amz-signature")?);
            (credentials, scope.access_key, V4_ALGORITHM, Some(made), is_genuine)
        } else {
            let (access_key, signature) = (field("awsaccesskeyid")?, field("signature")?);
            self.allow_v2()?;
            let credentials = self.credentials(access_key, token, now).await?;
            let is_genuine = v2::signed(self.secret_of(&credentials)?.expose(), policy, signature);
            (credentials, access_key.as_str(), V2_ALGORITHM, None, is_genuine)
        };
        if !is_genuine {
            return Err(mismatch(access_key, policy.clone()));
        }
        credentials.key().inspect(|key| self.engine.note_key_use(key, now));
        Ok(Caller::Known(credentials, Some(Signature { version, place: "POST", made })))
    }

    /// Signature V2 covers headers but hardly any of the query, so the query's headers are moved out first.
    async fn check_v2(&self, head: &mut Head, now: Timestamp) -> Result<Caller> {
        self.allow_v2()?;
        let is_content = |name: &str| matches!(name, "content-type" | "content-md5");
        head.query.retain(|(name, _)| !(is_content(name) && head.headers.contains_key(name)));
        head.hoist(|name| name.starts_with("x-amz-") || is_content(name))?;
        let Claim::V2(claim) = Claim::parse(head)? else {
            return Err(Error::internal("a signature vanished"));
        };
        claim.validity.check(now.into())?;
        let credentials = self.credentials(claim.access_key, token_of(head), now).await?;
        v2::verify(head, &claim, self.secret_of(&credentials)?.expose())?;
        match route::route(head) {
            Ok(route) if !v2::covers(route.sub_resource()) => {
                Err(refusal!(AccessDenied, "{} needs Signature V4.", route.name))
            }
            _ => Ok(Caller::Known(credentials, Some(Signature::of(V2_ALGORITHM, claim.validity)))),
        }
    }

    fn allow_v2(&self) -> Result<()> {
        match self.signature_v2 {
            true => Ok(()),
            false => Err(refusal!(InvalidRequest, "Signature V2 is turned off. Please use {V4_ALGORITHM}.")),
        }
    }

    async fn signer(
        &self,
        head: &Head,
        claim: &V4Claim<'_>,
        now: Timestamp,
    ) -> Result<(Credentials, Arc<SigningKey>)> {
        claim.validity.check(now.into())?;
        let credentials = self.credentials(claim.scope.access_key, token_of(head), now).await?;
        let key = self.signing_key(&credentials, &claim.scope, claim.validity.start())?;
        Ok((credentials, key))
    }

    async fn credentials(
        &self,
        access_key: &str,
        token: Option<&str>,
        now: Timestamp,
    ) -> Result<Credentials> {
        Ok(match token {
            None => Credentials::Key(self.holder(access_key, now).await?),
            Some(token) => {
                Credentials::Session(Arc::new(Box::pin(self.sessions.open(token, access_key, now)).await?))
            }
        })
    }

    fn secret_of(&self, credentials: &Credentials) -> Result<Secret> {
        match credentials {
            Credentials::Key(holder) => Ok(self.engine.secret_of(&holder.key)?),
            Credentials::Session(session) => Ok(session.ticket.secret_key.clone()),
        }
    }

    pub async fn holder(&self, access_key: &str, now: Timestamp) -> Result<Arc<KeyHolder>> {
        // PostgreSQL cannot even be asked for a text with NUL in it.
        let known = if access_key.contains('\0') {
            None
        } else {
            self.engine.catalog().key_holder(access_key).await?
        };
        match known {
            None => Err(refusal!(InvalidAccessKeyId, "The access key does not exist, or was revoked.")
                .because(self.absence(access_key).await)),
            Some(holder) if holder.key.has_expired(now) => {
                let denial = Denial::of_key(Cause::ExpiredKey, access_key, "The access key has expired.");
                Err(refusal!(InvalidAccessKeyId, "The access key has expired.").because(denial))
            }
            Some(holder) => Ok(holder),
        }
    }

    /// Of an id that is unknown only the start is kept, since it may be a secret in the wrong field.
    async fn absence(&self, access_key: &str) -> Denial {
        let catalog = self.engine.catalog();
        if !access_key.contains('\0') && matches!(catalog.access_key(access_key.into()).await, Ok(Some(_))) {
            return Denial::of_key(Cause::RevokedKey, access_key, "The access key was revoked.");
        }
        let (start, length) = (access_key.chars().take(4).collect::<String>(), access_key.chars().count());
        let reason =
            format!("No access key has this id, which starts with {start:?} and has {length} characters.");
        Denial::new(Cause::UnknownKey, reason)
    }

    fn signing_key(
        &self,
        credentials: &Credentials,
        scope: &Scope,
        time: SystemTime,
    ) -> Result<Arc<SigningKey>> {
        let derive = || Ok(SigningKey::derive(self.secret_of(credentials)?.expose(), scope, time));
        let mark = match credentials {
            Credentials::Key(holder) => &holder.key.wrapped_secret,
            Credentials::Session(session) => session.ticket.secret_key.expose().as_bytes(),
        };
        self.signing_keys.get(scope, mark, derive)
    }
}

fn token_of(head: &Head) -> Option<&str> {
    let in_query =
        || head.query.iter().find(|(name, _)| name.eq_ignore_ascii_case(TOKEN)).map(|(_, it)| it.as_str());
    head.header(TOKEN).or_else(in_query).filter(|token| !token.is_empty())
}

const TOKEN: &str = "x-amz-security-token";
const V2_ALGORITHM: &str = "AWS";

impl Signature {
    fn of(version: &'static str, validity: Validity) -> Self {
        let place = if validity.is_presigned() { "REST-QUERY-STRING" } else { "REST-HEADER" };
        Self { version, place, made: Some(validity.start()).filter(|start| *start != SystemTime::UNIX_EPOCH) }
    }
}

/// curl before version 8 sends no `x-amz-content-sha256`. It signs the hash of what `--data` gives it, and
/// signs a file that it uploads as if that were empty, which leaves the file as unsigned as `UNSIGNED-PAYLOAD`.
async fn verify_undeclared(
    head: &Head,
    claim: &V4Claim<'_>,
    key: Arc<SigningKey>,
    payload: &mut Payload,
) -> Result<Chain> {
    let is_empty = payload.length() == Some(0);
    let is_upload = || route::route(head).is_ok_and(|route| route.operation.uploads());
    match v4::verify(head, claim, key.clone(), EMPTY_SHA256) {
        outcome if is_empty || (outcome.is_ok() && is_upload()) => outcome,
        _ if payload.length().is_none_or(|length| length > limits::UNDECLARED_BODY_BYTES as u64) => {
            Err(refusal!(
                InvalidRequest,
                "Add the header x-amz-content-sha256, for instance as {UNSIGNED_PAYLOAD}."
            ))
        }
        _ => {
            let body = payload.peek(limits::UNDECLARED_BODY_BYTES).await?;
            v4::verify(head, claim, key, &hex::encode(digest(&SHA256, &body)))
        }
    }
}

/// What a presigner puts in the query about a body that it has not seen. The JavaScript SDK names the CRC of nothing.
fn is_placeholder(name: &str, value: &str) -> bool {
    matches!((name, value), ("x-amz-checksum-crc32", "AAAAAA==") | ("X-Amz-Content-Sha256", UNSIGNED_PAYLOAD))
}
