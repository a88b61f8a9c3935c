use std::fs;
use std::path::Path;
use std::sync::mpsc::{Receiver, Sender, channel};

use parking_lot::Mutex;
use rustix::io::Errno;
use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};

use super::*;
use crate::conformance_tests::{Site, adopt, block};
use crate::{LocalFilesystem, OpenFile, Space};

/// Reports each rename and directory sync of a replica, and lets the test decide how the sync ends.
struct Gated {
    inner: LocalFilesystem,
    events: UnboundedSender<&'static str>,
    verdicts: Mutex<Receiver<io::Result<()>>>,
}

impl Filesystem for Gated {
    fn create(&self, path: &Path, content: &[Bytes]) -> io::Result<Box<dyn OpenFile>> {
        self.inner.create(path, content)
    }
    fn write_at(&self, path: &Path, offset: u64, content: &[Bytes]) -> io::Result<Box<dyn OpenFile>> {
        self.inner.write_at(path, offset, content)
    }
    fn truncate(&self, path: &Path, size: u64) -> io::Result<Box<dyn OpenFile>> {
        self.inner.truncate(path, size)
    }
    fn open(&self, path: &Path) -> io::Result<Box<dyn OpenFile>> {
        self.inner.open(path)
    }
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.inner.rename(from, to).inspect(|()| self.events.send("rename").unwrap())
    }
    fn create_directory(&self, path: &Path) -> io::Result<()> {
        self.inner.create_directory(path)
    }
    fn sync_directory(&self, path: &Path) -> io::Result<()> {
        if path.components().count() < 3 {
            return Ok(());
        }
        self.events.send("sync").unwrap();
        self.verdicts.lock().recv().unwrap()
    }
    fn list(&self, path: &Path) -> io::Result<Vec<String>> {
        self.inner.list(path)
    }
    fn remove(&self, path: &Path) -> io::Result<()> {
        self.inner.remove(path)
    }
    fn space(&self) -> io::Result<Space> {
        self.inner.space()
    }
}

fn store_at(path: &Path) -> DiskStore {
    DiskStore::new(Arc::new(LocalFilesystem::new(path)))
}

#[tokio::test]
async fn a_failed_directory_sync_also_fails_a_put_that_it_overlapped() {
    let site = Site::disk();
    site.adopted().await;
    let ((events, mut seen), (verdict, verdicts)): (_, (Sender<_>, _)) = (unbounded_channel(), channel());
    let inner = LocalFilesystem::new(site.directory.path());
    let store = DiskStore::new(Arc::new(Gated { inner, events, verdicts: verdicts.into() })).packing(false);
    let put = |number| {
        let (store, (name, bytes)) = (store.clone(), block(number, 10));
        tokio::spawn(async move { store.put(name, bytes).await })
    };

    let first = put(0);
    assert_eq!([seen.recv().await, seen.recv().await], [Some("rename"), Some("sync")]);
    let second = put(1);
    assert_eq!(seen.recv().await, Some("rename"));
    for outcome in [Err(Errno::IO.into()), Ok(()), Ok(())] {
        verdict.send(outcome).unwrap();
    }
    assert!(first.await.unwrap().is_err() && second.await.unwrap().is_err());
    assert_eq!(put(2).await.unwrap(), Ok(()));
}

#[tokio::test]
async fn opening_locks_the_directory_and_clears_stale_drafts() {
    let directory = tempfile::tempdir().unwrap();
    let first = store_at(directory.path());
    adopt(&first).await.unwrap();
    let file = |(name, content)| {
        let path = directory.path().join("tmp").join(name);
        fs::write(&path, content).map(|()| path).unwrap()
    };
    let drafts = [("anabranch-draft-0", ""), ("1", "ANBK, as the first release left it")].map(file);
    let others = [("taxes.pdf", "ANBK"), ("2024", "the user's")].map(file);

    let second = store_at(directory.path());
    assert_eq!(second.open().await, Err(StoreError::Unavailable("another server is using it".into())));
    assert!(drafts.iter().all(|draft| draft.exists()));
    drop(first);
    second.open().await.unwrap();
    assert!(!drafts.iter().any(|draft| draft.exists()) && others.iter().all(|other| other.exists()));
}

#[tokio::test]
async fn a_missing_directory_is_made_only_by_an_identity() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("mount/node");
    let store = store_at(&path);
    assert_eq!(store.status().await.unwrap().identity, None);
    assert!(!path.exists());
    let (name, bytes) = block(1, 10);
    for _wiped in 0..2 {
        adopt(&store).await.unwrap();
        store.put(name, bytes.clone()).await.unwrap();
        fs::remove_dir_all(&path).unwrap();
    }
}

#[tokio::test]
async fn foreign_files_are_not_listed() {
    let site = Site::disk();
    let store = site.adopted().await;
    for (name, bytes) in [block(1, 1 << 20), block(2, 10)] {
        store.put(name, bytes).await.unwrap();
    }
    fs::create_dir_all(site.directory.path().join("blocks/0000/00")).unwrap();
    for foreign in
        ["packs/1.pack", "packs/note", "blocks/note", "blocks/0000/00/.DS_Store", "blocks/0000/00/000000.bak"]
    {
        fs::write(site.directory.path().join(foreign), "").unwrap();
    }
    assert_eq!(store.list(None, 10).await.unwrap().len(), 2);
}
