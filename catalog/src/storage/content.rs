//! The bytes of an object or a part: inline in the catalog, or a list of extents of blocks.

use std::ops::Range;

use super::blocks;
use crate::drivers::sql::{Row, Tx, values};
use crate::rows::meta;
use crate::rows::storage::inlines;
use crate::{Block, BlockId, Content, ContentId, Error, Extent, NewContent, Result, Timestamp};

/// No block is longer, which bounds the search for a range's last extent.
const LONGEST_EXTENT: u64 = 64 << 20;
/// So many extents are let go of in one transaction.
const RELEASED_AT_ONCE: usize = 500;
/// With its id, the value that stands for content that nothing has any more, and that still has extents.
const RELEASING: &str = "releasing/";

impl NewContent {
    pub(crate) fn store(&self, tx: &mut Tx<'_>, id: ContentId) -> Result<()> {
        let (extents, fresh) = match self {
            Self::Inline(data) => return inlines::insert(tx, id, data),
            Self::Extents { extents, fresh } => (extents, fresh),
        };
        blocks::insert(tx, fresh, 1, tx.now, id)?;
        let mut stop = 0;
        for Extent { block, skip, length } in extents {
            stop += length;
            tx.send(
                "INSERT INTO extents (content, stop, length, block, skip) VALUES (?1, ?2, ?3, ?4, ?5)",
                values![id, stop, length, block, skip],
            )?;
            // A block that is kept only for a stripe is as good as collected.
            let refer =
                "UPDATE blocks SET refs = refs + 1, family = CASE WHEN family = 0 THEN ?2 ELSE family END
                         WHERE id = ?1 AND refs >= 0 AND layout >= 0";
            if !fresh.iter().any(|fresh| fresh.id == *block) && tx.execute(refer, values![block, id])? == 0 {
                return Err(Error::BlocksExpired);
            }
        }
        Ok(())
    }
}

pub(crate) fn load(tx: &mut Tx<'_>, id: ContentId, inline: bool, range: Range<u64>) -> Result<Content> {
    if inline {
        return Ok(Content::Inline { stored: inlines::load(tx, id)?, range });
    }
    let rows = tx.sql.query(
        "SELECT e.stop, e.length, e.skip, b.id, b.length, b.encrypted, b.tier, b.formula, b.bound, b.layout,
                r.node, r.generation, r.state, r.spare
         FROM extents e JOIN blocks b ON b.id = e.block LEFT JOIN replicas r ON r.block = e.block
         WHERE e.content = ?1 AND e.stop > ?2 AND e.stop < ?4 AND e.stop - e.length < ?3 ORDER BY e.stop",
        values![id, range.start, range.end, range.end + LONGEST_EXTENT],
    )?;
    let (mut extents, mut last_stop) = (Vec::<(Extent, Block)>::new(), 0);
    for mut row in rows {
        let (stop, length, skip): (u64, u64, u64) = (row.take()?, row.take()?, row.take()?);
        let block = crate::rows::storage::blocks::read(&mut row)?;
        if std::mem::replace(&mut last_stop, stop) != stop {
            let start = stop.saturating_sub(length);
            let cut = start.max(range.start)..stop.min(range.end);
            let length = cut.end.saturating_sub(cut.start);
            extents.push((Extent { block: block.id, skip: skip + (cut.start - start), length }, block));
        } else if let Some((_, known)) = extents.last_mut() {
            known.replicas.extend(block.replicas);
        }
    }
    if extents.iter().map(|(extent, _)| extent.length).sum::<u64>() != range.end - range.start {
        return Err(Error::Corrupt("an object's blocks do not add up to its size".into()));
    }
    Ok(Content::Extents(extents))
}

/// Drops content. Blocks that nothing else refers to are kept for the grace period, and for as
/// long as a snapshot that may refer to them is.
pub(crate) fn release(tx: &mut Tx<'_>, id: ContentId, inline: bool) -> Result<()> {
    if inline {
        return tx.send(inlines::REMOVE, values![id]);
    }
    let released = tx.next_id()?;
    release_extents(tx, id, released, tx.now + tx.grace)
}

/// As [`release`], for content whose id is not used again. Of a huge one, it leaves most to [`release_more`].
pub(crate) fn release_gradually(tx: &mut Tx<'_>, id: ContentId, inline: bool) -> Result<()> {
    if inline {
        return release(tx, id, true);
    }
    if !release_some(tx, id)? {
        meta::set(tx, &format!("{RELEASING}{id}"), &id)?;
    }
    Ok(())
}

/// Content that [`release_gradually`] has not finished with.
pub(crate) fn releasing(tx: &mut Tx<'_>) -> Result<Option<ContentId>> {
    tx.first("SELECT value FROM meta WHERE name LIKE ?1 LIMIT 1", values![format!("{RELEASING}%")], Row::json)
}

pub(crate) fn release_more(tx: &mut Tx<'_>, id: ContentId) -> Result<()> {
    if release_some(tx, id)? { meta::remove(tx, &format!("{RELEASING}{id}")) } else { Ok(()) }
}

/// Returns whether that was the last of it.
fn release_some(tx: &mut Tx<'_>, id: ContentId) -> Result<bool> {
    let (released, keep) = (tx.next_id()?, tx.now + tx.grace);
    Ok(release_first(tx, id, RELEASED_AT_ONCE, released, keep)? < RELEASED_AT_ONCE)
}

pub(crate) fn release_extents(tx: &mut Tx<'_>, id: ContentId, released: i64, keep: Timestamp) -> Result<()> {
    release_first(tx, id, usize::MAX, released, keep).map(drop)
}

fn release_first(
    tx: &mut Tx<'_>,
    id: ContentId,
    most: usize,
    released: i64,
    keep: Timestamp,
) -> Result<usize> {
    let first = "SELECT block, stop FROM extents WHERE content = ?1 ORDER BY stop LIMIT ?2";
    let extents = tx.all(first, values![id, most], |row| Ok((row.take::<BlockId>()?, row.take::<u64>()?)))?;
    for (block, _) in &extents {
        tx.send(
            "UPDATE blocks SET refs = refs - 1, released = ?2,
             keep_until = CASE WHEN keep_until > ?3 THEN keep_until ELSE ?3 END WHERE id = ?1",
            values![block, released, keep],
        )?;
    }
    if let Some((_, last)) = extents.last() {
        tx.send("DELETE FROM extents WHERE content = ?1 AND stop <= ?2", values![id, last])?;
    }
    Ok(extents.len())
}
