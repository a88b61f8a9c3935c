//! Lists and reads the objects of a selection, one after the other, into an archive.

use std::collections::BTreeSet;
use std::time::UNIX_EPOCH;

use bytes::Bytes;
use futures::TryStreamExt;
use http::Method;
use http::header::LAST_MODIFIED;
use percent_encoding::percent_decode_str;
use serde::Deserialize;
use tokio::sync::{Semaphore, SemaphorePermit, mpsc};

use super::client::{Client, document, escape};
use super::names::Names;
use super::zip::Zip;
use crate::error::{Code, Failure};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Selection {
    bucket: String,
    /// Paths in the archive start after it.
    folder: String,
    /// The prefixes of whole folders.
    #[serde(default)]
    prefixes: BTreeSet<String>,
    #[serde(default)]
    keys: BTreeSet<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Page {
    #[serde(default)]
    contents: Vec<Entry>,
    next_continuation_token: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Entry {
    key: String,
    size: u64,
}

impl Selection {
    pub fn checked(self) -> Result<Self, Failure> {
        let is_folder = |prefix: &String| prefix.is_empty() || prefix.ends_with('/');
        let problem = if self.prefixes.is_empty() && self.keys.is_empty() {
            "nothing is selected"
        } else if !self.prefixes.iter().chain([&self.folder]).all(is_folder) {
            "the prefix of a folder ends in a slash"
        } else if self.bucket.is_empty() || self.keys.contains("") {
            "a name is empty"
        } else if !self.prefixes.iter().chain(&self.keys).all(|name| name.starts_with(&self.folder)) {
            "all that is selected must be in the folder"
        } else {
            return Ok(self);
        };
        Err(Code::Invalid.because(problem))
    }

    /// The name of the one folder that is selected, or else of the folder that the selection is in.
    pub fn title(&self) -> &str {
        let only = self.prefixes.first().filter(|_| self.prefixes.len() == 1 && self.keys.is_empty());
        only.unwrap_or(&self.folder).rsplit('/').find(|name| !name.is_empty()).unwrap_or(&self.bucket)
    }
}

/// Fails at the first object that cannot be read, and then sends no directory. `memory` counts bytes.
pub(super) async fn pack(
    client: &Client,
    selection: &Selection,
    memory: &Semaphore,
    output: mpsc::Sender<Bytes>,
) -> Result<(), Failure> {
    let (zip, names) = (Zip::new(), Names::default());
    let mut packer = Packer { client, selection, zip, names, memory, held: reserve(memory, 0)?, output };
    for prefix in &selection.prefixes {
        packer.add_folder(prefix).await?;
    }
    for key in &selection.keys {
        packer.add_object(key).await.map_err(about(key))?;
    }
    let zip = packer.zip;
    let rest = tokio::task::spawn_blocking(|| zip.finish()).await.map_err(internal)?.map_err(internal)?;
    // In small pieces, so that the memory stays reserved until the browser has nearly all of it.
    for piece in rest.chunks(64 << 10) {
        send(&packer.output, Bytes::copy_from_slice(piece)).await?;
    }
    Ok(())
}

struct Packer<'a> {
    client: &'a Client,
    selection: &'a Selection,
    zip: Zip,
    names: Names,
    memory: &'a Semaphore,
    held: SemaphorePermit<'a>,
    output: mpsc::Sender<Bytes>,
}

impl Packer<'_> {
    async fn add_folder(&mut self, prefix: &str) -> Result<(), Failure> {
        let bucket = escape(&self.selection.bucket);
        let first = format!("/{bucket}?list-type=2&encoding-type=url&prefix={}", escape(prefix));
        let mut next = Some(first.clone());
        while let Some(target) = next {
            let page: Page =
                document(self.client.ask(Method::GET, &target).await.map_err(about(prefix))?).await?;
            for Entry { key, size } in page.contents {
                let key = percent_decode_str(&key).decode_utf8_lossy();
                if size == 0 && key.ends_with('/') {
                    self.add_folder_marker(&key)?;
                } else {
                    self.add_object(&key).await.map_err(about(&key))?;
                }
            }
            next = page
                .next_continuation_token
                .map(|token| format!("{first}&continuation-token={}", escape(&token)));
        }
        Ok(())
    }

    fn add_folder_marker(&mut self, key: &str) -> Result<(), Failure> {
        let path = self.names.folder(self.relative(key));
        self.held.merge(reserve(self.memory, self.names.take_bytes())?);
        if path.is_empty() { Ok(()) } else { self.zip.folder(&path).map_err(internal) }
    }

    async fn add_object(&mut self, key: &str) -> Result<(), Failure> {
        let target = format!("/{}/{}", escape(&self.selection.bucket), escape(key));
        let response = self.client.ask(Method::GET, &target).await?;
        let modified = response.headers().get(LAST_MODIFIED).and_then(|date| {
            httpdate::parse_http_date(date.to_str().ok()?).ok()?.duration_since(UNIX_EPOCH).ok()
        });
        let path = self.names.file(self.relative(key));
        self.held.merge(reserve(self.memory, self.names.take_bytes())?);
        let mut file =
            self.zip.file(&path, modified.unwrap_or_default().as_secs() as i64).map_err(internal)?;
        let mut pieces = response.into_body().into_data_stream();
        while let Some(piece) = pieces.try_next().await.map_err(|error| Code::Unavailable.because(error))? {
            send(&self.output, file.write(&piece).map_err(internal)?).await?;
        }
        send(&self.output, file.finish().map_err(internal)?).await
    }

    fn relative<'k>(&self, key: &'k str) -> &'k str {
        key.strip_prefix(&self.selection.folder).unwrap_or(key)
    }
}

fn reserve(memory: &Semaphore, bytes: usize) -> Result<SemaphorePermit<'_>, Failure> {
    let permit = u32::try_from(bytes).ok().and_then(|bytes| memory.try_acquire_many(bytes).ok());
    permit
        .ok_or_else(|| Code::Unavailable.because("there are too many files; take fewer, or use an S3 client"))
}

async fn send(output: &mpsc::Sender<Bytes>, piece: Bytes) -> Result<(), Failure> {
    output.send(piece).await.map_err(|_| Code::Refused.because("the browser stopped the download"))
}

fn about(name: &str) -> impl Fn(Failure) -> Failure {
    move |failure| if name.is_empty() { failure } else { failure.code.because(format!("{name}: {failure}")) }
}

fn internal(error: impl ToString) -> Failure {
    Code::Internal.because(error)
}
