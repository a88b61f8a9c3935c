//! Writes a ZIP archive piece by piece. Only its directory stays in memory, and that is written last.

use std::io::{self, Write};
use std::sync::Arc;

use bytes::Bytes;
use crc_fast::{CrcAlgorithm, Digest};
use parking_lot::Mutex;
use rawzip::time::UtcDateTime;
use rawzip::{DataDescriptorOutput, ZipArchiveWriter, ZipEntryWriter};

pub(super) struct Zip {
    writer: ZipArchiveWriter<Output>,
    output: Output,
}

pub(super) struct File<'a> {
    writer: ZipEntryWriter<'a, Output>,
    output: &'a Output,
    crc: Digest,
}

impl Zip {
    pub fn new() -> Self {
        let output = Output::default();
        Self { writer: ZipArchiveWriter::new(output.clone()), output }
    }

    /// `path` ends in a slash.
    pub fn folder(&mut self, path: &str) -> anyhow::Result<()> {
        self.writer.new_dir(path).unix_permissions(0o40755).create()?;
        Ok(())
    }

    pub fn file(&mut self, path: &str, modified_seconds: i64) -> anyhow::Result<File<'_>> {
        let file = self.writer.new_file(path).last_modified(UtcDateTime::from_unix(modified_seconds));
        let (writer, _) = file.unix_permissions(0o100644).start()?;
        Ok(File { writer, output: &self.output, crc: Digest::new(CrcAlgorithm::Crc32IsoHdlc) })
    }

    /// The rest of the archive. No program takes what came before for a whole one.
    pub fn finish(self) -> anyhow::Result<Bytes> {
        Ok(self.writer.finish()?.take())
    }
}

impl File<'_> {
    /// Returns all of the archive that has not been handed out yet.
    pub fn write(&mut self, piece: &[u8]) -> anyhow::Result<Bytes> {
        self.crc.update(piece);
        self.writer.write_all(piece)?;
        Ok(self.output.take())
    }

    pub fn finish(self) -> anyhow::Result<Bytes> {
        let summary = DataDescriptorOutput::new(self.crc.finalize() as u32, self.writer.compressed_bytes());
        self.writer.finish(summary)?;
        Ok(self.output.take())
    }
}

/// Shared, because the writer lends nothing out while a file is open.
#[derive(Clone, Default)]
struct Output(Arc<Mutex<Vec<u8>>>);

impl Output {
    fn take(&self) -> Bytes {
        std::mem::take(&mut *self.0.lock()).into()
    }
}

impl Write for Output {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.lock().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
#[path = "zip_tests.rs"]
mod tests;
