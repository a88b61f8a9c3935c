//! Finds out who is calling.

pub mod claim;
pub mod v2;
pub mod v4;

use std::sync::Arc;
use std::time::SystemTime;

use crate::wire::error::Code;
use anabranch_catalog::{Account, KeyHolder, Timestamp};
use anabranch_engine::Engine;
use ring::digest::{SHA256, digest};

use self::claim::{Claim, V4Claim, Validity, is_signature_parameter, mismatch};
use self::v4::SigningKeys;
use crate::route;
use crate::wire::body::form::Fields;
use crate::wire::body::payload::Payload;
use crate::wire::denial::{Cause, Denial};
use crate::wire::error::{Error, Result, refusal};
use crate::wire::head::Head;
use crate::wire::signing::{Chain, EMPTY_SHA256, Scope, SigningKey, UNSIGNED_PAYLOAD, V4_ALGORITHM};
use crate::wire::{dates, limits};

pub enum Caller {
    Anonymous,
    Key(Arc<KeyHolder>, Signature),
    /// An operator who acts for an account, vouched for by the admin port.
    Operator(Account),
    /// Someone who has shown the admin port a key's secret, and so signs nothing.
    LoggedIn(Arc<KeyHolder>),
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
    signing_keys: SigningKeys,
    signature_v2: bool,
}

impl Caller {
    pub fn account(&self) -> Option<&Account> {
        match self {
            Self::Anonymous => None,
            Self::Key(holder, _) | Self::LoggedIn(holder) => Some(&holder.account),
            Self::Operator(account) => Some(account),
        }
    }

    pub fn key(&self) -> Option<&anabranch_catalog::AccessKey> {
        if let Self::Key(holder, _) | Self::LoggedIn(holder) = self { Some(&holder.key) } else { None }
    }

    pub fn signature(&self) -> Option<Signature> {
        if let Self::Key(_, signature) = self { Some(*signature) } else { None }
    }
}

impl Authenticator {
    pub fn new(engine: Engine, signature_v2: bool) -> Self {
        Self { engine, signing_keys: SigningKeys::default(), signature_v2 }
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
            Claim::Anonymous => (Caller::Anonymous, None),
            Claim::V2(_) => (self.check_v2(head, now).await?, None),
            Claim::V4(claim) => {
                claim.validity.check(now.into())?;
                let holder = self.holder(claim.scope.access_key, now).await?;
                let key = self.signing_key(&holder, &claim.scope, claim.validity.start())?;
                let chain = match v4::payload_hash(head, &claim) {
                    Some(hash) => v4::verify(head, &claim, key, hash)?,
                    None => Box::pin(verify_undeclared(head, &claim, key, payload)).await?,
                };
                (Caller::Key(holder, Signature::of(V4_ALGORITHM, claim.validity)), Some(chain))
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
        if head.header("x-amz-security-token").is_some_and(|token| !token.is_empty()) {
            return Err(refusal!(
                InvalidToken,
                "This server issues no session tokens; unset AWS_SESSION_TOKEN."
            ));
        }
        Ok((caller, chain))
    }

    /// Verifies the signature over a browser upload's policy.
    pub async fn authenticate_form(&self, fields: &Fields, now: Timestamp) -> Result<Caller> {
        let field = |name| {
            fields.get(name).ok_or_else(|| refusal!(InvalidArgument, "The form needs a field named {name}."))
        };
        let policy = field("policy")?;
        let (holder, version, made, is_genuine) = if fields.contains_key("x-amz-algorithm") {
            if field("x-amz-algorithm")? != V4_ALGORITHM {
                return Err(refusal!(InvalidArgument, "x-amz-algorithm must be {V4_ALGORITHM}."));
            }
            let made = dates::parse_compact(field("x-amz-date")?);
            let made =
                made.ok_or_else(|| refusal!(InvalidArgument, "x-amz-date must read YYYYMMDDTHHMMSSZ."))?;
            let scope = Scope::parse(field("x-amz-credential")?, made, Code::InvalidArgument)?;
            let holder = self.holder(scope.access_key, now).await?;
            let is_genuine =
                self.signing_key(&holder, &scope, made)?.signed(policy, field("x-amz-signature")?);
            (holder, V4_ALGORITHM, Some(made), is_genuine)
        } else {
            let (access_key, signature) = (field("awsaccesskeyid")?, field("signature")?);
            self.allow_v2()?;
            let holder = self.holder(access_key, now).await?;
            let is_genuine = v2::signed(self.engine.secret_of(&holder.key)?.expose(), policy, signature);
            (holder, V2_ALGORITHM, None, is_genuine)
        };
        if !is_genuine {
            return Err(mismatch(&holder.key.id, policy.clone()));
        }
        self.engine.note_key_use(&holder.key, now);
        Ok(Caller::Key(holder, Signature { version, place: "POST", made }))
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
        let holder = self.holder(claim.access_key, now).await?;
        v2::verify(head, &claim, self.engine.secret_of(&holder.key)?.expose())?;
        match route::route(head) {
            Ok(route) if !v2::covers(route.sub_resource()) => {
                Err(refusal!(AccessDenied, "{} needs Signature V4.", route.name))
            }
            _ => Ok(Caller::Key(holder, Signature::of(V2_ALGORITHM, claim.validity))),
        }
    }

    fn allow_v2(&self) -> Result<()> {
        match self.signature_v2 {
            true => Ok(()),
            false => Err(refusal!(InvalidRequest, "Signature V2 is turned off. Please use {V4_ALGORITHM}.")),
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
            Some(holder) if holder.key.expires.is_some_and(|end| end <= now) => {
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

    fn signing_key(&self, holder: &KeyHolder, scope: &Scope, time: SystemTime) -> Result<Arc<SigningKey>> {
        let derive = || Ok(SigningKey::derive(self.engine.secret_of(&holder.key)?.expose(), scope, time));
        self.signing_keys.get(scope, &holder.key.wrapped_secret, derive)
    }
}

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
