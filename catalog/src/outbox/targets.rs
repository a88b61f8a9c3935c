//! Defining and removing webhooks and sites.

use crate::catalog::Effect;
use crate::drivers::sql::{json, values};
use crate::rows::namespace::buckets;
use crate::rows::outbox::{targets, walks};
use crate::rows::totals::Total;
use crate::{BucketSettings, Catalog, Error, Result, Target, TargetKind};

impl Catalog {
    pub async fn targets(&self) -> Result<Vec<Target>> {
        self.read(targets::all).await
    }

    pub async fn target(&self, name: String, kind: TargetKind) -> Result<Option<Target>> {
        Ok(self.read(move |tx| targets::named(tx, &name)).await?.filter(|target| target.kind == kind))
    }

    /// Takes the place of one of that name, and keeps what waits for it.
    pub async fn define_target(&self, new: Target) -> Result<()> {
        self.write(Effect::Settings, move |tx| {
            let old = targets::named(tx, &new.name)?;
            if let Some(other) = old.as_ref().filter(|old| old.kind != new.kind) {
                return Err(Error::Refused(format!("{} is the name of a {}", new.name, other.kind.name())));
            }
            let id = old.as_ref().map_or_else(|| tx.next_id(), |old| Ok(old.id))?;
            tx.execute(
                "INSERT INTO targets (id, name, definition) VALUES (?1, ?2, ?3) ON CONFLICT (id) DO UPDATE SET \
                 definition = ?3",
                values![id, new.name, json(&new)?],
            )?;
            let all = tx.all("SELECT id, settings FROM buckets", &[], |row| Ok((row.take()?, row.json()?)))?;
            for (bucket, mut settings) in all.into_iter().filter(|(_, settings)| new.is_named_in(settings)) {
                let before = settings.replication.clone();
                let site = Some(&new).filter(|new| new.kind == TargetKind::Site);
                walks::follow_rules(tx, bucket, before.as_ref(), settings.replication.as_mut(), site)?;
                if settings.replication != before {
                    buckets::set_settings(tx, bucket, &settings)?;
                }
            }
            Ok(())
        })
        .await
    }

    /// Unless `is_forced`, it refuses while a bucket names it or an event waits for it.
    pub async fn remove_target(&self, name: String, kind: TargetKind, is_forced: bool) -> Result<()> {
        self.write(Effect::Settings, move |tx| {
            let target = targets::named(tx, &name)?.filter(|target| target.kind == kind);
            let target =
                target.ok_or_else(|| Error::NotFound(format!("there is no {} named {name}", kind.name())))?;
            let all = tx.all("SELECT name, settings FROM buckets", &[], |row| {
                Ok((row.take::<String>()?, row.json()?))
            })?;
            let user = all.into_iter().find(|(_, settings)| target.is_named_in(settings));
            let reason = match (user, Total::Waiting.of(tx, target.id)?.items) {
                _ if is_forced => None,
                (Some((bucket, _)), _) => Some(format!("bucket {bucket} has a rule for it")),
                (None, 0) => None,
                (None, waiting) => Some(format!("{waiting} of its events have not been delivered")),
            };
            if let Some(reason) = reason {
                return Err(Error::Refused(format!("{} {name} is in use: {reason}", kind.name())));
            }
            [Total::Delivered, Total::Dropped]
                .into_iter()
                .try_for_each(|total| total.clear(tx, target.id))?;
            tx.execute("DELETE FROM targets WHERE id = ?1", values![target.id]).map(drop)
        })
        .await
    }

    /// Starts the count of a webhook's dropped events anew.
    pub async fn acknowledge_drops(&self, name: String) -> Result<()> {
        self.write(Effect::Change, move |tx| {
            let target = targets::named(tx, &name)?.filter(|target| target.kind == TargetKind::Webhook);
            Total::Dropped.clear(
                tx,
                target.ok_or_else(|| Error::NotFound(format!("there is no webhook named {name}")))?.id,
            )
        })
        .await
    }
}

impl Target {
    pub fn is_named_in(&self, settings: &BucketSettings) -> bool {
        match self.kind {
            TargetKind::Webhook => settings.notifications.iter().any(|rule| rule.webhook() == self.name),
            TargetKind::Site => settings.replication.as_ref().is_some_and(|rules| rules.site() == self.name),
        }
    }
}
