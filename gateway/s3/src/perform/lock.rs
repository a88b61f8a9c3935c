//! Object Lock: a bucket's configuration, and the retention and legal hold of a version.

use std::time::SystemTime;

use anabranch_catalog::{
    Attributes, BucketSettings, DefaultRetention, Period, Retention, RetentionMode, Timestamp, VersionId,
    Versioning,
};
use http::StatusCode;
use s3s::dto;

use crate::authorise::decision::Gate;
use crate::authorise::permit::Permit;
use crate::authorise::question::Question;
use crate::authorise::request::Request;
use crate::policy::action::Action;
use crate::wire::body::payload::Payload;
use crate::wire::error::{Error, Result, refusal};
use crate::wire::reply::Reply;
use crate::wire::{dates, limits};

pub async fn get_configuration(request: &Request<'_>) -> Result<Reply> {
    let permit = request.permit().await?;
    if !permit.settings().object_lock {
        return Err(refusal!(ObjectLockConfigurationNotFoundError, "The bucket does not have Object Lock."));
    }
    let default = permit.settings().default_retention.map(|DefaultRetention { mode, period }| {
        let (days, years) = match period {
            Period::Days(days) => (Some(days as i32), None),
            Period::Years(years) => (None, Some(years as i32)),
        };
        dto::DefaultRetention {
            mode: Some(dto::ObjectLockRetentionMode::from_static(mode.name())),
            days,
            years,
        }
    });
    Reply::xml(&dto::ObjectLockConfiguration {
        object_lock_enabled: Some(dto::ObjectLockEnabled::from_static("Enabled")),
        rule: default.map(|default| dto::ObjectLockRule { default_retention: Some(default) }),
    })
}

pub async fn put_configuration(request: &Request<'_>, payload: &mut Payload) -> Result<Reply> {
    let permit = request.permit().await?;
    let document: dto::ObjectLockConfiguration = request.document(payload).await?;
    if document.object_lock_enabled.is_none_or(|state| state.as_str() != "Enabled") {
        return Err(refusal!(MalformedXML, "ObjectLockEnabled must be Enabled."));
    }
    let default = document
        .rule
        .map(|rule| default_retention(rule.default_retention.unwrap_or_default()))
        .transpose()?;
    let update = move |settings: &mut BucketSettings| {
        if settings.versioning != Versioning::Enabled {
            return Err(refusal!(InvalidBucketState, "Object Lock needs versioning to be enabled."));
        }
        (settings.object_lock, settings.default_retention) = (true, default);
        Ok(())
    };
    permit.update(update).await?;
    Ok(Reply::default())
}

pub async fn get_retention(request: &Request<'_>) -> Result<Reply> {
    let (permit, object) = request.permit_object().await?;
    require_lock(&permit)?;
    let Retention { mode, until } = object.attributes.retention.ok_or_else(not_set)?;
    Reply::xml(&dto::ObjectLockRetention {
        mode: Some(dto::ObjectLockRetentionMode::from_static(mode.name())),
        retain_until_date: Some(SystemTime::from(until).into()),
    })
}

pub async fn put_retention(request: &Request<'_>, payload: &mut Payload) -> Result<Reply> {
    let gate = request.gate().await?;
    let retention = match request.document(payload).await? {
        dto::ObjectLockRetention { mode: None, retain_until_date: None } => None,
        dto::ObjectLockRetention { mode: Some(mode), retain_until_date: Some(until) } => {
            let mode = parse_mode(mode.as_str()).ok_or_else(|| refusal!(MalformedXML, "{MODES}"))?;
            Some(retention(mode, dates::from_document(until), request.now)?)
        }
        _ => return Err(refusal!(MalformedXML, "Mode and RetainUntilDate go together.")),
    };
    let written = Attributes { retention, ..Attributes::default() };
    let question = Question { written: Some(&written), ..Question::new(request.action, "") };
    let (permit, found) = gate.find(question, request.lookup()?).await?;
    require_lock(&permit)?;
    let now = request.front.settled_now();
    let bypass = bypasses(request, &gate, &request.head.key, request.version()?)?;
    let update = move |attributes: &mut Attributes| {
        if let Some(old) = attributes.retention.filter(|old| old.until > now) {
            let extends = retention.is_some_and(|new| new.mode == old.mode && new.until >= old.until);
            if !extends && (old.mode == RetentionMode::Compliance || !bypass) {
                return Err(anabranch_catalog::Error::Locked.into());
            }
        }
        attributes.retention = retention;
        Ok(())
    };
    permit.update_attributes(&found.object, request.cause(&permit), update).await?;
    Ok(Reply::default())
}

pub async fn get_legal_hold(request: &Request<'_>) -> Result<Reply> {
    let (permit, object) = request.permit_object().await?;
    require_lock(&permit)?;
    let status = hold_name(object.attributes.legal_hold.ok_or_else(not_set)?);
    Reply::xml(&dto::ObjectLockLegalHold {
        status: Some(dto::ObjectLockLegalHoldStatus::from_static(status)),
    })
}

pub async fn put_legal_hold(request: &Request<'_>, payload: &mut Payload) -> Result<Reply> {
    let gate = request.gate().await?;
    let status = request.document::<dto::ObjectLockLegalHold>(payload).await?.status;
    let on = status
        .and_then(|status| parse_hold(status.as_str()))
        .ok_or_else(|| refusal!(MalformedXML, "{HOLDS}"))?;
    let written = Attributes { legal_hold: Some(on), ..Attributes::default() };
    let question = Question { written: Some(&written), ..Question::new(request.action, "") };
    let (permit, found) = gate.find(question, request.lookup()?).await?;
    require_lock(&permit)?;
    permit
        .set_attributes(&found.object, request.cause(&permit), move |attributes| {
            attributes.legal_hold = Some(on)
        })
        .await?;
    Ok(Reply::default())
}

/// The retention and legal hold that a write's headers ask for.
pub fn from_headers(request: &Request) -> Result<(Option<Retention>, Option<bool>)> {
    let header = |name| request.head.header(name);
    let retention = match (header("x-amz-object-lock-mode"), header("x-amz-object-lock-retain-until-date")) {
        (None, None) => None,
        (Some(mode), Some(until)) => {
            let mode = parse_mode(mode).ok_or_else(|| refusal!(InvalidArgument, "{MODES}"))?;
            Some(retention(mode, dates::parse_iso(until), request.now)?)
        }
        _ => return Err(refusal!(InvalidArgument, "A lock's mode and its retain-until date go together.")),
    };
    let hold = |status| parse_hold(status).ok_or_else(|| refusal!(InvalidArgument, "{HOLDS}"));
    Ok((retention, header("x-amz-object-lock-legal-hold").map(hold).transpose()?))
}

/// A lock is chosen when an upload starts. Its later requests may repeat that, and must not ask for another.
pub fn require_unchanged(request: &Request, upload: &Attributes) -> Result<()> {
    let (retention, hold) = from_headers(request)?;
    let is_held = upload.legal_hold == Some(true);
    let is_kept = |asked: Retention| {
        upload.retention.is_some_and(|own| own.mode == asked.mode && own.until >= asked.until)
    };
    if !retention.is_none_or(is_kept) || (hold == Some(true) && !is_held) {
        return Err(refusal!(InvalidArgument, "A lock can only be asked for when the upload starts."));
    }
    Ok(())
}

/// Adds what the caller may know of a version's lock.
pub fn describe(mut reply: Reply, gate: &Gate, question: Question, attributes: &Attributes) -> Reply {
    let may = |action| gate.permit(Question { action, ..question }).is_ok();
    if let Some(Retention { mode, until }) = attributes.retention.filter(|_| may(Action::GetObjectRetention))
    {
        reply = reply.header("x-amz-object-lock-mode", mode.name());
        reply = reply.header("x-amz-object-lock-retain-until-date", dates::format_iso(until.into()));
    }
    let hold = attributes.legal_hold.filter(|_| may(Action::GetObjectLegalHold));
    reply.optional("x-amz-object-lock-legal-hold", hold.map(hold_name))
}

/// Whether the request asks to override governance retention, and may.
pub fn bypasses(request: &Request, gate: &Gate, key: &str, version: Option<VersionId>) -> Result<bool> {
    let question = Question::new(Action::BypassGovernanceRetention, key).on(version);
    Ok(request.head.flag("x-amz-bypass-governance-retention")? && gate.permit(question).is_ok())
}

pub fn require_lock(permit: &Permit) -> Result<()> {
    match permit.settings().object_lock {
        true => Ok(()),
        false => Err(refusal!(InvalidRequest, "Bucket is missing Object Lock Configuration")),
    }
}

const MODES: &str = "The mode must be GOVERNANCE or COMPLIANCE.";
const HOLDS: &str = "A legal hold must be ON or OFF.";

fn retention(mode: RetentionMode, until: Option<SystemTime>, now: Timestamp) -> Result<Retention> {
    let until = until.map(Timestamp::from).filter(|until| *until > now);
    let until = until.ok_or_else(|| {
        refusal!(InvalidArgument, "The retain-until date must be an ISO 8601 time in the future.")
    })?;
    Ok(Retention { mode, until })
}

pub fn default_retention(default: dto::DefaultRetention) -> Result<DefaultRetention> {
    let mode = default
        .mode
        .and_then(|mode| parse_mode(mode.as_str()))
        .ok_or_else(|| refusal!(MalformedXML, "{MODES}"))?;
    let period = match (default.days, default.years) {
        (Some(days), None) => Period::Days(days.max(0) as u32),
        (None, Some(years)) => Period::Years(years.max(0) as u32),
        _ => return Err(refusal!(MalformedXML, "Give either Days or Years.")),
    };
    if !(1..=limits::RETENTION_DAYS).contains(&period.days()) {
        let message = "A default retention lasts from one day to a hundred years.";
        return Err(Error::custom("InvalidRetentionPeriod", StatusCode::BAD_REQUEST, message));
    }
    Ok(DefaultRetention { mode, period })
}

pub fn parse_mode(text: &str) -> Option<RetentionMode> {
    [RetentionMode::Governance, RetentionMode::Compliance].into_iter().find(|mode| mode.name() == text)
}

fn parse_hold(text: &str) -> Option<bool> {
    [true, false].into_iter().find(|on| hold_name(*on) == text)
}

fn hold_name(on: bool) -> &'static str {
    if on { "ON" } else { "OFF" }
}

fn not_set() -> Error {
    refusal!(NoSuchObjectLockConfiguration, "The version has no such lock.")
}
