//! What a directory and a node server do with the commit log.

use std::fs;
use std::io::Write;

use bytes::Bytes;

use crate::conformance_tests::Site;
use crate::log::{Entry, Segment, SegmentName, entries};
use crate::{BlockStore, Identity, Note, StoreError};

const NAME: SegmentName = SegmentName { epoch: 0, term: 5, parent: 0, base: 0, first: 1, serial: 1 };

fn entry(sequence: u64) -> Bytes {
    Entry { sequence, is_sealed: false, payload: vec![sequence as u8; 100].into() }.encode().unwrap()
}

async fn listed(store: &dyn BlockStore) -> Vec<Segment> {
    store.list_log().await.unwrap().unwrap().segments
}

#[tokio::test]
async fn a_segment_grows_only_at_its_end_and_a_repeated_call_changes_nothing() {
    for site in [Site::disk(), Site::server()] {
        let (store, size) = (site.adopted().await, entry(1).len() as u64);
        for (offset, sequence) in [(0, 1), (size, 2), (size, 2), (0, 1)] {
            store.append_log(5, NAME, offset, entry(sequence)).await.unwrap();
        }
        assert!(store.append_log(5, NAME, 3 * size, entry(4)).await.is_err());
        assert_eq!(listed(&*store).await, [Segment { name: NAME, size: 2 * size, end: 3 }]);
        assert_eq!(entries(1, store.read_log(NAME, 0).await.unwrap()).count(), 2);
    }
}

#[tokio::test]
async fn a_torn_entry_is_not_listed_and_a_segment_that_has_grown_is_not_trimmed() {
    for site in [Site::disk(), Site::server()] {
        let (store, directory) = (site.adopted().await, site.directory.path().join("commit-log"));
        store.append_log(5, NAME, 0, entry(1)).await.unwrap();
        let before = listed(&*store).await;
        let mut files = fs::read_dir(&directory).unwrap().map(|file| file.unwrap().path());
        let file = files.find(|file| file.extension().is_some()).unwrap();
        fs::File::options().append(true).open(file).unwrap().write_all(&entry(2)[..50]).unwrap();
        fs::write(directory.join("mine.segment"), "a stranger's").unwrap();
        store.trim_log(&before).await.unwrap();
        let after = listed(&*store).await;
        assert_eq!((after[0].end, after[0].size), (2, before[0].size + 50));
        store.trim_log(&after).await.unwrap();
        assert!(listed(&*store).await.is_empty() && directory.join("mine.segment").exists());
    }
}

#[tokio::test]
async fn a_lower_term_or_epoch_is_refused() {
    for site in [Site::disk(), Site::server()] {
        let (store, later) = (site.adopted().await, SegmentName { term: 6, ..NAME });
        store.append_log(6, later, 0, entry(1)).await.unwrap();
        assert_eq!(store.append_log(5, NAME, 0, entry(1)).await, Err(StoreError::Superseded));
        // Older records may be copied to it.
        store.append_log(6, NAME, 0, entry(1)).await.unwrap();

        let raised = Identity { epoch: 1, ..store.status().await.unwrap().identity.unwrap() };
        store.write_note(Note::Identity, serde_json::to_vec(&raised).unwrap().into()).await.unwrap();
        let next = SegmentName { term: 7, ..NAME };
        assert_eq!(store.append_log(7, next, 0, entry(1)).await, Err(StoreError::Superseded));
        assert_eq!(store.trim_log(&listed(&*store).await).await, Err(StoreError::Superseded));
    }
}
