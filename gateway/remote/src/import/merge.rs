//! Decides which of the source's settings a bucket here gets.

use anabranch_catalog::{BucketSettings, Destination, Grantee, Versioning};
use anabranch_config::BucketSpec;
use anabranch_s3::Policy;

use super::note::{Note, NoteKind};
use super::settings::{CORS, ENCRYPTION, LIFECYCLE, POLICY, PUBLIC_ACCESS, SourceSettings, TAGS};

const HAD_OBJECTS: &str = "the bucket held objects of its own before the import";

struct Merge<'a> {
    destination: &'a mut Destination,
    source: SourceSettings,
    notes: Vec<Note>,
}

/// A setting follows the source's until someone changes it here. One that could delete, expose or lock what the
/// source never had is left to the operator.
pub fn merge(
    destination: &mut Destination,
    source: &SourceSettings,
    declared: Option<&BucketSpec>,
) -> Vec<Note> {
    if !source.unknown.contains(LIFECYCLE) {
        end_withdrawn_rules(destination, &source.settings);
    }
    let declares =
        |states: fn(&BucketSpec) -> bool| declared.is_some_and(states).then_some("it is declared here");
    let (wanted, here) = (&source.settings, destination.bucket.settings.clone());
    let had_objects = destination.ledger.had_objects.then_some(HAD_OBJECTS);
    let is_public =
        |text: &String| Policy::for_bucket(text, &destination.bucket.name).is_ok_and(|it| it.is_public());
    let is_blocked = here.public_access.is_some_and(|block| block.block_public_policy)
        && wanted.policy.as_ref().is_some_and(is_public);
    // An operator may well give the old server a rule that empties it.
    let expires_more = !destination.is_empty
        && wanted.lifecycle.iter().any(|rule| rule.enabled && !here.lifecycle.contains(rule));
    let loses_versioning = here.object_lock && wanted.versioning != Versioning::Enabled
        || here.versioning.has_history() && !wanted.versioning.has_history();

    let mut merge = Merge { destination, source: source.clone(), notes: Vec::new() };
    if wanted.object_lock {
        // The locks of the versions could not be kept without these.
        let own = &mut merge.destination.bucket.settings;
        (own.object_lock, own.versioning) = (true, Versioning::Enabled);
    }
    merge.take(
        "versioning",
        |it| &mut it.versioning,
        loses_versioning.then_some("it cannot be turned off here"),
    );
    merge.take("default retention", |it| &mut it.default_retention, had_objects);
    merge.take(
        POLICY,
        |it| &mut it.policy,
        had_objects
            .or(declares(|it| it.public_read.is_some()))
            .or(is_blocked.then_some("public policies are blocked here")),
    );
    merge.take(PUBLIC_ACCESS, |it| &mut it.public_access, had_objects);
    merge.take(
        LIFECYCLE,
        |it| &mut it.lifecycle,
        declares(|it| it.lifecycle.is_some())
            .or(expires_more.then_some("a new rule could delete what is here")),
    );
    merge.take(CORS, |it| &mut it.cors, declares(|it| it.cors.is_some()));
    merge.take(TAGS, |it| &mut it.tags, None);
    merge.take(ENCRYPTION, |it| &mut it.encrypted, None);
    if here.acl.iter().flatten().any(|grant| !matches!(grant.grantee, Grantee::Account(_))) {
        let reason = "its ACL here is public, so the copies may be seen by more than at the source";
        merge.notes.push(NoteKind::Kept.of_bucket(&merge.destination.bucket.name, reason));
    }
    merge.notes
}

/// A rule that was copied ends here when it ends or changes at the source, even if its successor is not copied.
fn end_withdrawn_rules(Destination { bucket, ledger, .. }: &mut Destination, wanted: &BucketSettings) {
    let withdrawn: Vec<_> =
        ledger.settings.lifecycle.extract_if(.., |rule| !wanted.lifecycle.contains(rule)).collect();
    bucket.settings.lifecycle.retain(|rule| !withdrawn.contains(rule));
}

impl Merge<'_> {
    fn take<T: PartialEq + Clone>(
        &mut self,
        name: &str,
        field: fn(&mut BucketSettings) -> &mut T,
        bar: Option<&str>,
    ) {
        if self.source.unknown.contains(name) {
            return;
        }
        let Destination { bucket, ledger, .. } = &mut *self.destination;
        let (here, copied, wanted) =
            (field(&mut bucket.settings), field(&mut ledger.settings), field(&mut self.source.settings));
        let bar = if here == copied { bar } else { Some("it has been set here") };
        match bar.filter(|_| here != wanted) {
            None => (*here, *copied) = (wanted.clone(), wanted.clone()),
            Some(reason) => {
                let reason = format!("the source differs in its {name}, which was not copied: {reason}");
                self.notes.push(NoteKind::Kept.of_bucket(&bucket.name, reason));
            }
        }
    }
}
