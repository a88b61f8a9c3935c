//! Sends a key's versions in such an order that the latest here ends up the latest there.
//!
//! S3 has no way to put a version under another. So older ones go first, and if one has to go late, as after a
//! failure, the newest is sent again on top of it.

use anabranch_catalog::ReplicationState::{Completed, Pending};
use anabranch_catalog::{Entry, Errand, Object, RemoteCopy, Selection};
use http::Method;

use super::site::{Site, Trouble};
use super::{copy, upload};
use crate::deliver::pump::{Courier, Setback};

/// A version that fails so often in a row, while the site is well, is set aside.
const TRIES: u32 = 4;
/// Of a key's history. The first is short, since the neighbour nearly always settles the question.
const PAGES: [usize; 2] = [2, 256];

impl Courier for Site {
    type What = Errand;
    const CARRIES_EVENTS: bool = false;

    async fn deliver(&self, entry: &Entry<Errand>, failures: u32) -> Result<(), Setback> {
        let own = self.find(&entry.key, &entry.what).await.map_err(here)?;
        let Some(own) = own.filter(|own| self.rules.awaits(own)) else { return Ok(()) };
        if self.rules.copy_of(&own).is_some() {
            return self.settle(own, failures).await;
        }
        let older = self.lacking_before(&own).await?;
        if older.is_empty() {
            return self.settle(own, failures).await;
        }
        let mut failures = failures;
        for errand in older.iter().rev().chain([&entry.what]) {
            if let Some(object) = self.find(&entry.key, errand).await.map_err(here)? {
                self.settle(object, std::mem::take(&mut failures)).await?;
            }
        }
        Ok(())
    }
}

impl Site {
    /// The version as it is now, if it exists and a rule wants it.
    async fn find(&self, key: &str, errand: &Errand) -> anabranch_catalog::Result<Option<Object>> {
        use anabranch_catalog::Error::{NoSuchKey, NoSuchVersion};
        let found =
            self.shift.catalog.object(self.bucket, key.into(), Some(errand.version()), Selection::All, false);
        match found.await {
            Err(NoSuchKey | NoSuchVersion) => Ok(None),
            found => Ok(Some(found?.object)
                .filter(|it| it.content == errand.content && self.rules.rule_for(it).is_some())),
        }
    }

    /// Newest first, back to one that the site has or that was set aside. If the copy of `object` is in doubt, so are
    /// those before it, whatever is on record.
    async fn lacking_before(&self, object: &Object) -> Result<Vec<Errand>, Setback> {
        let (mut lacking, mut below) = (Vec::new(), object.rank());
        loop {
            let is_boundary = |older: &Object| match self.rules.state_of(older) {
                _ if self.rules.rule_for(older).is_none() => false,
                Some(Pending) if self.rules.copy_of(older).is_none() => {
                    lacking.push(Errand::of(older));
                    false
                }
                _ => true,
            };
            let boundary = self.search(&object.key, below, is_boundary).await.map_err(here)?;
            let doubted = boundary.filter(|_| object.last_copy().is_some());
            let Some((older, version)) = doubted.as_ref().and_then(|it| Some((it, self.rules.copy_of(it)?)))
            else {
                return Ok(lacking);
            };
            match copy::exists(self, older, version).await {
                Ok(false) => lacking.push(Errand::of(older)),
                Err(failure) if failure.is_passing() => return Err(Setback::All(failure.to_string())),
                _ => return Ok(lacking),
            }
            below = older.rank();
        }
    }

    /// The newer version whose copy a copy of `object` hides, unless a still newer one is yet to be sent.
    async fn covered_by(&self, object: &Object) -> anabranch_catalog::Result<Option<Object>> {
        if object.superseded.is_none() {
            return Ok(None);
        }
        let has_copy = |newer: &Object| newer.last_copy().is_some();
        let ends = |newer: &Object| {
            newer.rank() <= object.rank() || has_copy(newer) || self.rules.state_of(newer) == Some(Pending)
        };
        let found = self.search(&object.key, i64::MAX, ends).await?;
        Ok(found.filter(|newer| newer.rank() > object.rank() && has_copy(newer)))
    }

    /// The newest version under the rank `below` that `is_it`.
    async fn search(
        &self,
        key: &str,
        mut below: i64,
        mut is_it: impl FnMut(&Object) -> bool,
    ) -> anabranch_catalog::Result<Option<Object>> {
        let mut limit = PAGES[0];
        loop {
            let page = self.shift.catalog.history(self.bucket, key.into(), below, limit).await?;
            let next = page.last().map(Object::rank).filter(|_| page.len() == limit);
            match (page.into_iter().find(&mut is_it), next) {
                (None, Some(next)) => (below, limit) = (next, PAGES[1]),
                (found, _) => return Ok(found),
            }
        }
    }

    /// Sends a version or sets it aside, unless it is to be tried again soon.
    async fn settle(&self, object: Object, failures: u32) -> Result<(), Setback> {
        let (reason, may_pass) = match self.send(&object).await {
            Ok(()) | Err(Trouble::Gone) => return Ok(()),
            Err(Trouble::Unfit(reason)) => return Err(Setback::All(reason)),
            Err(Trouble::Lasting(reason)) => (reason, false),
            Err(Trouble::Here(error)) => (format!("here, {error}"), true),
            Err(Trouble::There(failure)) => match self.examine().await {
                Err(Trouble::Unfit(reason)) => return Err(Setback::All(reason)),
                _ if matches!(failure.status(), Some(429 | 503 | 507)) => {
                    return Err(Setback::All(failure.to_string()));
                }
                _ => (failure.to_string(), failure.is_passing()),
            },
        };
        if may_pass && failures < TRIES {
            return Err(Setback::Key(reason));
        }
        let recorded = self.shift.catalog.record_failure(self.bucket, object, reason).await;
        recorded.map_err(here)
    }

    async fn send(&self, object: &Object) -> Result<(), Trouble> {
        let is_unchanged = object.attributes.replication.as_ref().is_some_and(|it| it.state == Completed);
        let is_kept = match object.last_copy() {
            Some(version) if is_unchanged => copy::exists(self, object, version).await?,
            Some(version) => copy::refresh(self, object, version).await?,
            None => false,
        };
        let kept = object.last_copy().filter(|_| is_kept).map(String::from);
        let (version, covered) = match kept {
            Some(version) => (version, None),
            None if object.delete_marker => (self.mark(&object.key).await?, self.covered_by(object).await?),
            None => (upload::send(self, object).await?, self.covered_by(object).await?),
        };
        let copy = RemoteCopy { at: self.rules.place, version };
        Ok(self.shift.catalog.record_copy(self.bucket, object.clone(), copy, covered).await?)
    }

    /// Adds a delete marker. It names no version, and only follows a fresh word that the bucket keeps them.
    async fn mark(&self, key: &str) -> Result<String, Trouble> {
        self.examine().await?;
        self.made(&self.writer.tell(Method::DELETE, self.creation(key).await?, String::new()).await?.0)
    }
}

fn here(error: anabranch_catalog::Error) -> Setback {
    Setback::All(format!("here, {error}"))
}
