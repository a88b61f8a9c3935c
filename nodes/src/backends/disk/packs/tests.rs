use std::fs;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use bytes::Bytes;
use futures::TryStreamExt;
use rand::{RngExt, SeedableRng};
use tempfile::TempDir;

use super::*;
use crate::conformance_tests::{Site, adopt, block, read};
use crate::format::pack::{HEAD, PAGE};
use crate::{BlockStore, DiskStore, LocalFilesystem, NODE_FORMAT, StoreError};

/// A node with replicas of two pages each, which came in a batch each.
struct Node {
    directory: TempDir,
    store: DiskStore,
    blocks: Vec<(ReplicaName, Bytes)>,
}

impl Node {
    async fn with(count: u64) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let store = DiskStore::new(Arc::new(LocalFilesystem::new(directory.path())));
        adopt(&store).await.unwrap();
        let blocks: Vec<_> = (0..count).map(|number| block(number, 5_000)).collect();
        for (name, bytes) in &blocks {
            store.put(*name, bytes.clone()).await.unwrap();
        }
        Self { directory, store, blocks }
    }

    fn restart(&mut self) {
        self.store = DiskStore::new(Arc::new(LocalFilesystem::new(self.directory.path())));
    }

    fn packs(&self) -> Vec<PathBuf> {
        let paths =
            fs::read_dir(self.directory.path().join("packs")).unwrap().map(|entry| entry.unwrap().path());
        let mut packs: Vec<_> =
            paths.filter(|path| path.extension().is_some_and(|it| it == "pack")).collect();
        packs.sort();
        packs
    }

    fn overwrite(&self, offset: u64, bytes: &[u8]) {
        fs::File::options().write(true).open(&self.packs()[0]).unwrap().write_all_at(bytes, offset).unwrap();
    }

    /// The numbers of the replicas that it lists.
    async fn listed(&self) -> Vec<usize> {
        let listed = self.store.list(None, usize::MAX).await.unwrap();
        listed
            .iter()
            .map(|listed| self.blocks.iter().position(|(name, _)| *name == listed.replica).unwrap())
            .collect()
    }

    async fn delete(&self, numbers: impl IntoIterator<Item = usize>) {
        self.store
            .delete(&numbers.into_iter().map(|at| self.blocks[at].0).collect::<Vec<_>>())
            .await
            .unwrap();
    }

    fn holds(&self, number: usize) -> bool {
        let bytes = &self.blocks[number].1;
        self.packs().iter().any(|pack| fs::read(pack).unwrap().windows(bytes.len()).any(|part| part == bytes))
    }

    fn tidy(&self) {
        let mut under_way = None;
        while self.store.volume.tidy(&mut under_way).unwrap() {}
    }
}

#[tokio::test]
async fn a_torn_last_batch_is_dropped_and_rot_before_it_is_kept() {
    for (has_mark, expected) in [(true, vec![0, 1, 2]), (false, vec![0, 1])] {
        let mut node = Node::with(3).await;
        [0, 4].into_iter().for_each(|page| node.overwrite(page * PAGE + 200, b"rot"));
        if !has_mark {
            node.overwrite(6 * PAGE, &[0; HEAD as usize]);
        }
        node.restart();
        assert_eq!(node.listed().await, expected);
        assert!(matches!(node.store.verify(node.blocks[0].0).await, Err(StoreError::Damaged(_))));
        assert_eq!(node.store.verify(node.blocks[1].0).await, Ok(()));
    }
}

#[tokio::test]
async fn a_rotten_head_hides_one_replica_unless_the_index_has_it_and_destroys_none() {
    for (is_indexed, at) in [(false, 0), (false, 4), (false, 44), (true, 20)] {
        let mut node = Node::with(9).await;
        if is_indexed {
            node.restart();
            node.store.open().await.unwrap();
        }
        node.overwrite(2 * PAGE + at, b"rot");
        node.restart();
        node.delete((0..9).filter(|number| *number != 1)).await;
        node.tidy();
        let verdict = node.store.verify(node.blocks[1].0).await;
        assert!(if is_indexed { verdict.is_ok() } else { matches!(verdict, Err(StoreError::Damaged(_))) });
        assert!(node.holds(1));
    }
}

#[tokio::test]
async fn a_process_that_only_reads_changes_nothing_and_needs_no_lock() {
    let node = Node::with(2).await;
    let reader = DiskStore::new(Arc::new(LocalFilesystem::new(node.directory.path())));
    assert_eq!(reader.list(None, 9).await.unwrap().len(), 2);
    let (name, bytes) = block(7, 100);
    node.store.put(name, bytes).await.unwrap();
    assert_eq!(reader.verify(name).await, Ok(()));
    assert_eq!(fs::read_dir(node.directory.path().join("packs")).unwrap().count(), 1);
}

#[tokio::test]
async fn the_index_is_rebuilt_without_what_was_deleted() {
    for content in [None, Some("not an index")] {
        let mut node = Node::with(4).await;
        node.restart();
        node.delete([1]).await;
        let index = node.directory.path().join("packs/anabranch-index");
        content.map_or_else(|| fs::remove_file(&index), |content| fs::write(&index, content)).unwrap();
        node.restart();
        assert_eq!(node.listed().await, [0, 2, 3]);
    }
}

#[tokio::test]
async fn an_incomplete_index_never_says_absent() {
    let mut node = Node::with(1).await;
    let (name, pack) = (node.blocks[0].0, node.packs().remove(0));
    let aside = pack.with_extension("aside");
    fs::rename(&pack, &aside).unwrap();
    std::os::unix::fs::symlink(&pack, &pack).unwrap();
    node.restart();
    let store = &node.store;
    for outcome in
        [store.verify(name).await, store.list(None, 9).await.map(drop), store.delete(&[name]).await]
    {
        assert!(
            matches!(&outcome, Err(StoreError::Unavailable(why)) if why.contains(".pack")),
            "{outcome:?}"
        );
    }
    fs::rename(aside, pack).unwrap();
    assert_eq!(store.verify(name).await, Ok(()));
}

#[tokio::test]
async fn a_repeated_put_leaves_one_copy_and_a_delete_none() {
    let mut node = Node::with(1).await;
    let (name, bytes) = node.blocks[0].clone();
    let own_file = node.store.clone().packing(false);
    for store in [&node.store, &own_file, &node.store, &node.store] {
        store.put(name, bytes.clone()).await.unwrap();
        assert_eq!(node.listed().await, [0]);
    }
    drop(own_file);
    node.delete([0]).await;
    assert!(!fs::read(&node.packs()[0]).unwrap().windows(64).any(|window| window == &bytes[..64]));
    node.restart();
    assert_eq!(node.store.verify(name).await, Err(StoreError::Missing));
}

#[tokio::test]
async fn packs_that_are_taken_away_and_put_back_are_noticed() {
    let node = Node::with(2).await;
    let (pack, aside) = (node.packs().remove(0), node.directory.path().join("aside"));
    fs::rename(&pack, &aside).unwrap();
    node.store.put(node.blocks[1].0, node.blocks[1].1.clone()).await.unwrap();
    assert_eq!(node.store.verify(node.blocks[0].0).await, Err(StoreError::Missing));
    assert_eq!(node.listed().await, [1]);
    fs::rename(aside, pack).unwrap();
    assert_eq!(node.listed().await, [0, 1]);
}

#[tokio::test]
async fn an_earlier_copy_of_a_pack_is_not_destroyed_on_the_word_of_the_index() {
    let mut node = Node::with(3).await;
    node.restart();
    node.store.open().await.unwrap();
    let (pack, backup) = (node.packs().remove(0), fs::read(&node.packs()[0]).unwrap());
    node.delete(0..3).await;
    node.tidy();
    assert_eq!(node.packs().len(), 0);
    fs::write(pack, backup).unwrap();
    node.restart();
    node.tidy();
    assert_eq!(node.listed().await, [0, 1, 2]);
}

#[tokio::test]
async fn a_renamed_pack_is_left_alone() {
    let mut node = Node::with(2).await;
    let (content, renamed) =
        (fs::read(&node.packs()[0]).unwrap(), node.packs()[0].with_file_name("0000000000000007.pack"));
    fs::rename(&node.packs()[0], &renamed).unwrap();
    node.restart();
    node.tidy();
    assert!(fs::read(renamed).unwrap() == content);
}

#[tokio::test]
async fn a_read_follows_a_replica_that_compaction_moves() {
    let node = Node::with(400).await;
    let (name, bytes) = block(1_000, 400_000);
    node.store.put(name, bytes.clone()).await.unwrap();
    let (mut stream, before) = (node.store.get(name, 0..u64::MAX).await.unwrap(), node.packs());
    let mut received = vec![stream.try_next().await.unwrap().unwrap()];
    node.delete(0..399).await;
    node.tidy();
    assert_ne!(node.packs(), before);
    received.extend(stream.try_collect::<Vec<_>>().await.unwrap());
    assert!(received.concat() == bytes);
}

#[tokio::test]
async fn only_a_gateway_that_knows_packs_gets_them_and_then_the_format_rises() {
    for (may_pack, format) in [(false, 1), (true, NODE_FORMAT)] {
        let site = Site::server().packing(may_pack);
        let (store, (name, bytes)) = (site.adopted().await, block(1, 10));
        store.put(name, bytes.clone()).await.unwrap();
        adopt(&*store).await.unwrap();
        let status = store.status().await.unwrap();
        assert_eq!(
            (status.identity.unwrap().format, status.packs.unwrap().replicas),
            (format, may_pack.into())
        );
        assert!(read(&*store, name, 0..u64::MAX).await.unwrap() == bytes);
    }
}

#[test]
fn the_table_agrees_with_a_plain_map() {
    let (mut table, mut map) = (table::Table::default(), BTreeMap::new());
    let mut rng = rand::rngs::StdRng::seed_from_u64(1);
    for round in 0..40_000 {
        let replica =
            ReplicaName { block: rng.random_range(0..1_500u128).into(), generation: rng.random_range(0..2) };
        let place = Place { pack: round, record: Record { replica, offset: 0, length: 1 } };
        if rng.random_bool(if round / 10_000 % 2 == 0 { 0.8 } else { 0.01 }) {
            assert_eq!(table.insert(place), map.insert(replica, place));
        } else {
            assert_eq!(table.remove(replica), map.remove(&replica));
        }
        let later =
            map.range(replica..).map(|(_, place)| *place).filter(|place| place.record.replica != replica);
        assert!(
            table.after(Some(replica)).take(2).eq(later.take(2))
                && table.get(replica) == map.get(&replica).copied()
        );
    }
}
