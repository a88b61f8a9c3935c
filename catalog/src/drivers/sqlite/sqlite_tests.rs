use bytes::Bytes;

use super::*;
use crate::catalog::Effect;
use crate::{BucketSettings, Catalog, Clock, Deletion, NewContent, NewObject, Options, Selection};

/// SQLite reports its page limit exactly as it does a full disk.
#[tokio::test]
async fn a_full_catalog_refuses_new_data_and_takes_deletes() {
    let directory = tempfile::tempdir().unwrap();
    let options = Options { clock: Clock::system(), grace: Duration::ZERO };
    let catalog = Catalog::sqlite(directory.path().join("catalog.db"), options).await.unwrap();
    let bucket = catalog.create_bucket("b".into(), "o".into(), BucketSettings::default()).await.unwrap().id;
    catalog.write(Effect::Upkeep, |tx| tx.exists("PRAGMA max_page_count = 1500", &[])).await.unwrap();
    let put = |key: u32| {
        let new = NewObject { key: key.to_string(), size: 1 << 18, ..NewObject::default() };
        catalog.put_object(bucket, new, NewContent::Inline(Bytes::from(vec![1; 1 << 18])))
    };
    let mut stored = 0;
    let refusal = loop {
        match put(stored).await {
            Ok(_) => stored += 1,
            Err(error) => break error,
        }
    };
    assert_eq!((refusal, catalog.check_writable().await), (Error::Full, Err(Error::Full)));
    assert!(!directory.path().join("catalog.reserve").exists());
    assert!(catalog.object(bucket, "0".into(), None, Selection::All, true).await.is_ok());

    let all = (0..stored).map(|key| Deletion { key: key.to_string(), ..Deletion::default() }).collect();
    assert!(catalog.delete_objects(bucket, all).await.unwrap().iter().all(Result::is_ok));
    put(0).await.unwrap();
}

#[test]
fn only_a_disk_of_known_size_lacks_room_for_a_snapshot() {
    let directory = tempfile::tempdir().unwrap();
    assert!(!lacks_room(directory.path(), 1).unwrap());
    assert!(lacks_room(directory.path(), u64::MAX).unwrap());
    assert!(!lacks_room(Path::new("/proc"), 1).unwrap());
}

#[tokio::test]
async fn the_log_is_reused_although_there_is_always_a_reader() {
    let directory = tempfile::tempdir().unwrap();
    let (file, options) =
        (directory.path().join("catalog.db"), Options { clock: Clock::system(), grace: Duration::ZERO });
    let catalog = Catalog::sqlite(file.clone(), options).await.unwrap();
    let bucket = catalog.create_bucket("b".into(), "o".into(), BucketSettings::default()).await.unwrap().id;
    let (_reading, stop) = std::sync::mpsc::channel::<()>();
    let log = file.with_extension("db-wal");
    std::thread::spawn(move || {
        let mut _reader = Session::read_only(&file);
        while stop.recv_timeout(Duration::from_millis(10)) == Err(std::sync::mpsc::RecvTimeoutError::Timeout)
        {
            _reader = Session::read_only(&file);
        }
    });
    for key in 0..100 {
        let new = NewObject { key: key.to_string(), size: 1 << 20, ..NewObject::default() };
        catalog.put_object(bucket, new, NewContent::Inline(Bytes::from(vec![1; 1 << 20]))).await.unwrap();
        assert!(fs::metadata(&log).unwrap().len() < 80 << 20);
    }
}
