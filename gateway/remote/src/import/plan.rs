//! Decides what is to be done with each version of one key, from what both sides and the ledger have.

use std::collections::{BTreeSet, HashMap, HashSet};

use anabranch_catalog::{Imported, Object, VersionId, Versioning};

use crate::client::listing::{Listed, NULL};

pub const WRITTEN_HERE: &str = "this key has been written or deleted here, and that is kept";

pub enum Action<'a> {
    /// It goes beneath the copy of this rank, if a later version has one.
    Copy {
        below: Option<i64>,
    },
    Present {
        copy: &'a Object,
        is_partial: bool,
    },
    /// The ledger does not know it, but the same version is here.
    Twin(&'a Object),
    Keep(&'static str),
    Fail(&'static str),
}

pub struct Plan<'a> {
    /// One for each version of the history.
    pub actions: Vec<Action<'a>>,
    /// Of all copies that the key has had.
    pub ranks: BTreeSet<i64>,
    /// The current version here, if it is the import's own doing, and whether a lifecycle rule has made it.
    pub current: Option<(&'a Object, bool)>,
}

/// `history` is oldest first.
pub fn plan<'a>(
    history: &[Listed],
    ledger: &[Imported],
    here: &'a [Object],
    versioning: Versioning,
) -> Plan<'a> {
    let rows: HashMap<_, _> = ledger.iter().map(|row| (row.source.as_str(), row)).collect();
    let by_content: HashMap<_, _> = here.iter().map(|object| (object.content, object)).collect();
    let copies: HashSet<_> = ledger.iter().filter_map(|row| row.content).collect();
    let mut strangers: Vec<_> = here.iter().filter(|object| !copies.contains(&object.content)).collect();
    strangers.sort_by_key(|object| object.rank());
    let has_own_null = strangers.iter().any(|object| object.version == VersionId::Null);
    let mut twins = HashMap::<_, Vec<_>>::new();
    for object in strangers {
        let likeness = (object.delete_marker, object.etag.as_str(), object.size, object.modified.0 / 1000);
        twins.entry(likeness).or_default().push(object);
    }

    let mut ranks: BTreeSet<_> =
        ledger.iter().filter(|row| row.content.is_some()).map(|row| row.rank).collect();
    let (mut actions, mut below) = (Vec::with_capacity(history.len()), None);
    for listed in history.iter().rev() {
        // What a lifecycle rule has removed here is brought again, since that rule may have ended.
        let row = rows.get(listed.version.as_str()).filter(|row| row.content.is_some());
        let copy = row.and_then(|row| by_content.get(&row.content?).copied());
        let replaces = listed.version == NULL && versioning != Versioning::Enabled;
        let likeness = (listed.is_marker, listed.etag.as_str(), listed.size, listed.modified.0 / 1000);
        actions.push(match row {
            Some(row) if row.is_of(&listed.etag, listed.modified) => {
                below = Some(row.rank);
                let present = |copy| Action::Present { copy, is_partial: row.is_partial };
                copy.map_or(Action::Keep("its copy has been deleted or replaced here"), present)
            }
            Some(row) if copy.is_some() && listed.modified.0 / 1000 < row.modified.0 / 1000 => Action::Fail(
                "the source has other bytes with an earlier time than the copy here, so it may be an old backup; \
                 if its bytes are the right ones, copy them by hand",
            ),
            Some(_) if replaces && copy.is_none() => Action::Keep(WRITTEN_HERE),
            _ => match twins.get_mut(&likeness).and_then(Vec::pop) {
                Some(twin) => {
                    below = Some(twin.rank());
                    ranks.insert(twin.rank());
                    Action::Twin(twin)
                }
                None if replaces && has_own_null => Action::Keep(WRITTEN_HERE),
                None => Action::Copy { below },
            },
        });
    }
    actions.reverse();
    let latest = here.iter().find(|object| object.superseded.is_none());
    let row_of = |latest: &Object| ledger.iter().find(|row| row.content == Some(latest.content));
    Plan { actions, ranks, current: latest.and_then(|latest| Some((latest, row_of(latest)?.is_expiry()))) }
}
