//! Joins the parts of an open upload into one content, a few at a time.
//!
//! Joining changes nothing that a client can see, and can always be undone. So a completion does most of it in short
//! transactions beforehand, and the one that publishes the object is short too.

use crc_fast::{CrcAlgorithm, Digest};

use crate::drivers::sql::{Tx, values};
use crate::rows::namespace::uploads::parts;
use crate::{BucketId, Error, Part, Result, UploadId};

/// How far an upload's parts are joined. The default is not at all.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Joined {
    /// Every part up to this number is joined, and no other.
    pub last: u32,
    marks: i64,
}

impl Joined {
    /// Fails unless the upload is open.
    pub fn of(tx: &mut Tx<'_>, bucket: BucketId, key: &str, id: UploadId) -> Result<Self> {
        let row = "SELECT joined, joined_marks FROM uploads WHERE bucket = ?1 AND key = ?2 AND id = ?3";
        let found = tx.first(row, values![bucket, key.as_bytes(), id], |row| {
            Ok(Self { last: row.take()?, marks: row.take()? })
        });
        found?.ok_or(Error::NoSuchUpload)
    }

    pub fn store(self, tx: &mut Tx<'_>, bucket: BucketId, key: &str, id: UploadId) -> Result<()> {
        tx.send(
            "UPDATE uploads SET joined = ?4, joined_marks = ?5 WHERE bucket = ?1 AND key = ?2 AND id = ?3",
            values![bucket, key.as_bytes(), id, self.last, self.marks],
        )
    }

    /// What it is once these parts are joined too.
    pub fn with(self, parts: &[Part]) -> Self {
        parts.iter().fold(self, |before, part| {
            let mut digest = Digest::new(CrcAlgorithm::Crc64Nvme);
            [before.marks, part.number.into(), part.content]
                .iter()
                .for_each(|it| digest.update(&it.to_be_bytes()));
            Self { last: part.number, marks: digest.finalize() as i64 }
        })
    }

    /// The bytes in the parts that are joined.
    pub fn bytes(self, tx: &mut Tx<'_>, id: UploadId) -> Result<u64> {
        if self.last == 0 {
            return Ok(0);
        }
        Ok(parts(tx, id, self.last - 1, 1)?.first().map_or(0, |last| last.start + last.size))
    }

    /// Joins the parts that come `next`, with none left out between them.
    pub fn join(self, tx: &mut Tx<'_>, id: UploadId, next: &[Part]) -> Result<Self> {
        let Some(last) = next.last() else { return Ok(self) };
        let mut start = self.bytes(tx, id)?;
        // Clients cut a file into parts of one size, so this is seldom more than two statements.
        for run in next.chunk_by(|a, b| a.size == b.size && a.number + 1 == b.number) {
            let (first, count) = (&run[0], run.len() as u64);
            tx.send(
                "UPDATE parts SET start = ?4 + (number - ?2) * size WHERE upload = ?1 AND number >= ?2 AND \
                 number < ?2 + ?3",
                values![id, first.number, count, start],
            )?;
            start += count * first.size;
        }
        tx.send(
            "UPDATE extents SET content = ?1, stop = extents.stop + p.start FROM parts p
             WHERE p.upload = ?1 AND p.number > ?2 AND p.number <= ?3 AND extents.content = p.content",
            values![id, self.last, last.number],
        )?;
        Ok(self.with(next))
    }

    /// Gives each part its extents back.
    pub fn undo(self, tx: &mut Tx<'_>, id: UploadId) -> Result<Self> {
        if self.last > 0 {
            for part in parts(tx, id, 0, usize::MAX)?.iter().take_while(|part| part.number <= self.last) {
                tx.send(
                    "UPDATE extents SET content = ?2, stop = stop - ?3 WHERE content = ?1 AND stop > ?3 AND \
                     stop <= ?4",
                    values![id, part.content, part.start, part.start + part.size],
                )?;
            }
        }
        Ok(Self::default())
    }
}
