//! Reads one version from the source, verifies it, and stores it.

use anabranch_catalog::{AWS_CLASSES, Arrival, Attributes, Encryption, NewObject, Object, Part, Slot};
use anabranch_config::STANDARD_TIER;
use anabranch_engine::{BoxError, Error, Key, Staged, WriteOptions};
use futures::{Stream, TryStreamExt, stream};

use super::context::{Outcome, Scope, Trouble};
use super::note::NoteKind::{self, Failed, Unsupported};
use super::verify::{Cut, Digester, Verdict};
use crate::client::download::Download;
use crate::client::failure::Failure;
use crate::client::listing::{Listed, NULL};
use crate::client::object::{Described, parts_in};
use crate::client::transport::Call;

const TRIES: usize = 3;

/// A version of the source, and what has been done about it.
pub struct Version<'a> {
    pub scope: &'a Scope,
    pub key: &'a str,
    pub listed: Listed,
    pub outcome: Outcome,
}

impl Version<'_> {
    pub fn note(&mut self, kind: NoteKind, reason: impl Into<String>) {
        self.outcome.note(kind.of_version(self.scope.name(), self.key, &self.listed.version, reason));
    }

    fn call(&self) -> Call {
        self.scope.call(self.key, &self.listed.version)
    }

    /// Whether the answer is about what was listed. If not, `listed` is brought up to date.
    fn is_described_by(&mut self, described: &Described) -> bool {
        let listed = &mut self.listed;
        let (etag, size) =
            (described.etag.as_ref().unwrap_or(&listed.etag), described.size.unwrap_or(listed.size));
        let is_same = *etag == listed.etag && size == listed.size;
        // Only a version without an id can be replaced.
        if *etag != listed.etag && (listed.version == NULL || listed.etag.is_empty()) {
            (listed.etag, listed.size) = (etag.clone(), size);
            listed.modified = described.modified.unwrap_or(listed.modified);
        }
        is_same
    }

    /// Adds the tags and the lock to what the headers have said. Returns whether all of it is known.
    async fn complete(&mut self, described: &mut Described) -> Result<bool, Trouble> {
        let (run, call, attributes) = (&self.scope.run, self.call(), &mut described.attributes);
        let tags = run.client.tags(&call).await.map(|tags| attributes.tags = tags);
        let lock =
            if self.scope.has_lock { run.client.complete_lock(&call, attributes).await } else { Ok(()) };
        let is_known = tags.is_ok() && lock.is_ok();
        for (name, read) in [("tags", tags), ("lock", lock)] {
            match read {
                Err(failure) if failure.is_passing() => return Err(failure.into()),
                Err(failure) => {
                    let reason =
                        run.excuse(failure.into(), self.scope.name()).await.map_err(Trouble::Here)?;
                    self.note(Failed, format!("it is here, but its {name} could not be read: {reason}"));
                }
                Ok(()) => {}
            }
        }
        let class = described.class.as_deref().filter(|class| self.tier_of(class).is_none());
        let class =
            class.map(|class| format!("no node is in its tier {class}, so it is in the standard one"));
        let lacking = std::mem::take(&mut described.left_behind).into_iter().chain(class);
        lacking.for_each(|reason| self.note(Unsupported, reason));
        Ok(is_known)
    }

    /// With the class that clients are to see, if that differs.
    fn tier_of(&self, class: &str) -> Option<(String, Option<String>)> {
        if class == STANDARD_TIER || self.scope.run.engine.has_tier(class) {
            return Some((class.into(), None));
        }
        AWS_CLASSES.contains(&class).then(|| (STANDARD_TIER.into(), Some(class.into())))
    }
}

/// The headers, metadata, tags and lock that the source has now. `None` if they are not all known.
pub async fn attributes_now(version: &mut Version<'_>) -> Result<Option<Attributes>, Trouble> {
    let mut described = Described::of(&version.scope.run.client.head(&version.call()).await?)?;
    if !version.is_described_by(&described) {
        return Err(Trouble::Own("it has changed at the source since it was listed".into()));
    }
    Ok(version.complete(&mut described).await?.then_some(described.attributes))
}

pub async fn transfer(version: &mut Version<'_>, slot: Slot) -> Result<Object, Trouble> {
    let (scope, catalog) = (version.scope, &version.scope.run.catalog);
    let arrival = |version: &Version, new, is_partial| Arrival {
        source: version.listed.version.clone(),
        modified: version.listed.modified,
        new: NewObject { key: version.key.into(), owner: scope.destination.bucket.owner.clone(), ..new },
        slot,
        is_partial,
    };
    if version.listed.is_marker {
        return Ok(catalog
            .import_version(scope.books(), arrival(version, NewObject::default(), false), None)
            .await?);
    }
    let (staged, mut new, mut described) = read(version).await?;
    let known = std::mem::take(&mut version.outcome);
    let is_partial = !version.complete(&mut described).await?;
    let Attributes { headers, metadata, tags, retention, legal_hold, .. } = described.attributes;
    new.attributes = Attributes { headers, metadata, tags, retention, legal_hold, ..new.attributes };
    let (arrival, remarks) =
        (arrival(version, new, is_partial), std::mem::replace(&mut version.outcome, known));
    let copy = staged.commit(|content| catalog.import_version(scope.books(), arrival, Some(content))).await?;
    // They speak of a copy that is here.
    version.outcome.add(remarks);
    Ok(copy)
}

/// Reads the bytes of a copy again, which has lost them here.
pub async fn mend(version: &mut Version<'_>, copy: &Object) -> Result<(), Trouble> {
    let (catalog, bucket) = (&version.scope.run.catalog, version.scope.books().bucket);
    let (staged, new, _) = read(version).await?;
    let changed =
        || Trouble::Own("its copy has lost its bytes, and one of the two has changed meanwhile".into());
    if (&new.etag, new.size) != (&copy.etag, copy.size) {
        return Err(changed());
    }
    match staged
        .commit(|bytes| catalog.mend_version(bucket, copy.clone(), new.attributes.encryption, bytes))
        .await
    {
        Err(Error::Catalog(anabranch_catalog::Error::PreconditionFailed)) => Err(changed()),
        outcome => Ok(outcome?),
    }
}

async fn read(version: &mut Version<'_>) -> Result<(Staged, NewObject, Described), Trouble> {
    let mut doubt = "";
    for _ in 0..TRIES {
        match attempt(version).await? {
            Ok(read) => return Ok(read),
            Err(reason) => doubt = reason,
        }
    }
    Err(Trouble::Own(doubt.into()))
}

/// Stages the bytes. The inner error says why they cannot be trusted.
async fn attempt(
    version: &mut Version<'_>,
) -> Result<Result<(Staged, NewObject, Described), &'static str>, Trouble> {
    let (run, Listed { etag, size, modified, .. }) = (&version.scope.run, version.listed.clone());
    let told = match parts_in(&etag).filter(|count| *count > 1) {
        Some(count) => run.client.part_sizes(&version.call(), count, size).await?,
        None => None,
    };
    let (download, described) = open(version).await?;
    if !version.is_described_by(&described) {
        return Ok(Err("the source does not send what it lists: the ETag or the size differs"));
    }
    let mut cut = Cut::of(&etag, size, told);
    if described.encryption.is_some() {
        cut = cut.uncertain();
    }
    let is_encrypted = described.encryption.is_some() || version.scope.destination.bucket.settings.encrypted;
    let key = is_encrypted.then(Key::generate);
    let encryption = key.as_ref().map(|key| Encryption::Managed(run.engine.master_key().wrap(key)));
    let tier = described.class.as_deref().and_then(|class| version.tier_of(class));
    let (tier, class) = tier.unwrap_or((STANDARD_TIER.into(), None));

    let (stated, algorithm) = (described.checksum.as_ref(), described.checksum.as_ref().map(|it| it.0));
    let mut digester = Digester::new(&cut, algorithm);
    let options = WriteOptions { size: Some(size), tier: Some(tier.clone()), key, ..WriteOptions::default() };
    let staged =
        run.engine.write_behind_clients(pieces(version.scope, download, &mut digester), options).await?;
    let judge = async |digester: Digester| {
        let digests = digester.finish().await.map_err(|error| Error::Body(error.into()))?;
        Ok::<_, Trouble>(cut.judge(&digests, &etag, stated))
    };
    let Verdict { mut parts, checksum, is_proven, is_refuted, fingerprint } = judge(digester).await?;
    if is_refuted && !run.order.ignore_etags {
        return Ok(Err("its bytes do not match its ETag or checksum, so it may be damaged at the source"));
    }
    if !is_proven {
        let (mut digester, (download, _)) = (Digester::new(&cut, algorithm), open(version).await?);
        let again = pieces(version.scope, download, &mut digester).try_for_each(async |_| Ok(())).await;
        again.map_err(Error::Body)?;
        if judge(digester).await?.fingerprint != fingerprint {
            return Ok(Err("two readings of it differ"));
        }
        version.outcome.tally.read_twice += 1;
    }
    parts.iter_mut().for_each(|part: &mut Part| part.modified = modified);
    let count = (!parts.is_empty()).then_some(parts.len() as u32);
    let attributes = Attributes { checksum, parts: count, encryption, class, ..Attributes::default() };
    Ok(Ok((staged, NewObject { size, etag, tier, attributes, parts, ..NewObject::default() }, described)))
}

async fn open(version: &Version<'_>) -> Result<(Download, Described), Failure> {
    let (client, Listed { etag, size, .. }) = (&version.scope.run.client, &version.listed);
    let (head, body) =
        client.get(&version.call().header("x-amz-checksum-mode", "ENABLED")).await?.into_parts();
    Ok((Download::new(client.clone(), version.call(), body, etag, *size), Described::of(&head.headers)?))
}

fn pieces<'a>(
    scope: &'a Scope,
    download: Download,
    digester: &'a mut Digester,
) -> impl Stream<Item = Result<bytes::Bytes, BoxError>> + Send + 'a {
    let run = &*scope.run;
    stream::try_unfold(
        (download, digester, run.arrival()),
        move |(mut download, digester, mut arriving)| async move {
            let Some(piece) = download.next().await? else { return Ok(None) };
            run.pace.take(piece.len()).await;
            arriving.add(piece.len());
            digester.update(piece.clone()).await?;
            Ok(Some((piece, (download, digester, arriving))))
        },
    )
}
