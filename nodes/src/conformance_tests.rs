//! The contract of [`BlockStore`], checked on every back end.

use std::collections::HashMap;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anabranch_config::{NodeSpec, Secret};
use bytes::Bytes;
use futures::TryStreamExt;
use futures::future::try_join_all;
use http::{Request, Response};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use object_store::memory::InMemory;
use object_store::path::Path as ObjectPath;
use object_store::{ObjectStore, ObjectStoreExt};
use parking_lot::Mutex;
use serde_json::json;
use tempfile::TempDir;
use tokio_util::sync::CancellationToken;

use crate::backends::cloud::CloudStore;
use crate::block::{BlockBuilder, FRAME, Shape};
use crate::*;

macro_rules! conformance {
    ($($case:ident),* $(,)?) => {
        mod on_disk {
            $(#[tokio::test] async fn $case() { super::$case(super::Site::disk()).await })*
        }
        mod on_node_server {
            $(#[tokio::test] async fn $case() { super::$case(super::Site::server()).await })*
        }
        mod on_bucket {
            $(#[tokio::test] async fn $case() { super::$case(super::Site::bucket()).await })*
        }
    };
}

conformance!(
    an_empty_store_takes_only_its_identity,
    any_range_reads_back,
    listing_pages_in_name_order,
    a_delete_hits_only_its_own_generation,
    notes_are_replaced_whole,
    verify_finds_damage,
    another_node_is_refused,
    a_node_that_lost_its_identity_is_left_alone,
    a_superseded_caller_only_reads,
);

/// A place for a node, whose files the test can reach behind the store's back.
pub(crate) struct Site {
    pub(crate) directory: TempDir,
    pub(crate) spec: NodeSpec,
    connector: Connector,
    bucket: Option<(Arc<dyn ObjectStore>, ObjectPath)>,
}

impl Site {
    pub(crate) fn disk() -> Self {
        let directory = tempfile::tempdir().unwrap();
        let spec = NodeSpec::at(directory.path().to_str().unwrap(), Path::new("/")).unwrap();
        Self { directory, spec, connector: Connector::new(Secret::new("secret")), bucket: None }
    }

    pub(crate) fn server() -> Self {
        let mut site = Self::disk();
        let listener = Listener::bind(([127, 0, 0, 1], 0).into()).unwrap();
        site.spec.location = format!("http://{}", listener.address().unwrap());
        let store = DiskStore::new(Arc::new(LocalFilesystem::new(site.directory.path())));
        tokio::spawn(NodeServer::new(store, Secret::new("secret")).serve(listener, CancellationToken::new()));
        site
    }

    /// A prefix of the bucket `test` at the endpoint in `ANABRANCH_TEST_S3`, or else a bucket in memory.
    fn bucket() -> Self {
        let mut site = Self::disk();
        let Ok(endpoint) = std::env::var("ANABRANCH_TEST_S3") else {
            return Self { bucket: Some((Arc::new(InMemory::new()), "prefix".into())), ..site };
        };
        site.spec.location = format!("s3://test/{:x}", rand::random::<u64>());
        let options = [("endpoint", &*endpoint), ("access_key_id", "test"), ("secret_access_key", "test")];
        site.spec.options = options.map(|(name, value)| (name.into(), Secret::new(value))).into();
        Self { bucket: Some(crate::backends::cloud::service::open(&site.spec).unwrap()), ..site }
    }

    pub(crate) fn packing(self, may_pack: bool) -> Self {
        Self { connector: self.connector.packing(may_pack), ..self }
    }

    async fn connect(&self, node: i64) -> Arc<dyn BlockStore> {
        self.connect_as(identity(node)).await
    }

    async fn connect_as(&self, identity: Identity) -> Arc<dyn BlockStore> {
        if let Some((bucket, prefix)) =
            self.bucket.clone().filter(|_| !self.spec.location.starts_with("s3://"))
        {
            return Arc::new(CloudStore::over(bucket, prefix, Some(identity)));
        }
        self.connector.connect(&self.spec, Some(&identity)).await.unwrap()
    }

    pub(crate) async fn adopted(&self) -> Arc<dyn BlockStore> {
        let store = self.connect(1).await;
        adopt(&*store).await.unwrap();
        store
    }

    fn file(&self, replica: ReplicaName) -> String {
        let name = replica.to_string();
        if self.bucket.is_some() {
            format!("blocks/{name}")
        } else {
            format!("blocks/{}/{}/{name}", &name[..4], &name[4..6])
        }
    }

    /// Replaces or removes a file.
    async fn tamper(&self, file: &str, content: Option<Vec<u8>>) {
        match (&self.bucket, content) {
            (None, Some(content)) => std::fs::write(self.directory.path().join(file), content).unwrap(),
            (None, None) => std::fs::remove_file(self.directory.path().join(file)).unwrap(),
            (Some((bucket, prefix)), Some(content)) => {
                drop(bucket.put(&format!("{prefix}/{file}").into(), content.into()).await.unwrap())
            }
            (Some((bucket, prefix)), None) => {
                bucket.delete(&format!("{prefix}/{file}").into()).await.unwrap()
            }
        }
    }

    async fn is_empty(&self) -> bool {
        match &self.bucket {
            Some((bucket, prefix)) => bucket.list(Some(prefix)).try_next().await.unwrap().is_none(),
            None => self.directory.path().read_dir().unwrap().count() == 0,
        }
    }
}

pub(crate) async fn adopt(store: &dyn BlockStore) -> Result<(), StoreError> {
    store.write_note(Note::Identity, serde_json::to_vec(&identity(1)).unwrap().into()).await
}

/// Numbers that are far apart give blocks of different days.
pub(crate) fn block(number: u64, length: u64) -> (ReplicaName, Bytes) {
    let id = BlockId::from_parts(number * 400_000, number.into());
    let mut builder = BlockBuilder::new(Shape { length, encrypted: false });
    builder.push(&(0..length).map(|at| (at % 251) as u8).collect::<Vec<_>>());
    (ReplicaName { block: id, generation: 0 }, builder.finish(id, &|_, _| unreachable!()))
}

fn identity(node: i64) -> Identity {
    Identity::new("test".into(), node, 0)
}

pub(crate) async fn read(
    store: &dyn BlockStore,
    replica: ReplicaName,
    range: Range<u64>,
) -> Result<Vec<u8>, StoreError> {
    Ok(store.get(replica, range).await?.try_collect::<Vec<_>>().await?.concat())
}

async fn assert_refuses_replicas(store: &dyn BlockStore) {
    let (name, bytes) = block(1, 10);
    let outcomes = [
        store.put(name, bytes).await,
        read(store, name, 0..10).await.map(drop),
        store.delete(&[name]).await,
        store.list(None, 10).await.map(drop),
        store.verify(name).await,
        store.write_note(Note::Progress, "{}".into()).await,
    ];
    assert!(outcomes.iter().all(|outcome| matches!(outcome, Err(StoreError::WrongNode(_)))), "{outcomes:?}");
}

async fn an_empty_store_takes_only_its_identity(site: Site) {
    let store = site.connect(1).await;
    assert_eq!(store.status().await.unwrap().identity, None);
    assert_refuses_replicas(&*store).await;
    assert!(site.is_empty().await);
    adopt(&*store).await.unwrap();
    assert_eq!(store.status().await.unwrap().identity, Some(identity(1)));
    assert_eq!(store.list(None, 10).await, Ok(vec![]));
}

async fn any_range_reads_back(site: Site) {
    let store = site.adopted().await;
    let blocks = [block(1, 9 * FRAME + 7), block(2, 7 * FRAME + 7), block(3, 7 * FRAME)];
    for (name, bytes) in &blocks {
        assert_eq!(read(&*store, *name, 0..1).await, Err(StoreError::Missing));
        store.put(*name, bytes.clone()).await.unwrap();
    }
    for (name, bytes) in blocks {
        let end = bytes.len() as u64;
        let beyond =
            [end - 1..end + 9, end + 1..end + 9, end + FRAME..end + 2 * FRAME, u64::MAX - 1..u64::MAX];
        for range in [0..end, 0..u64::MAX, 5..5, 1..2, FRAME..6 * FRAME].into_iter().chain(beyond) {
            let expected = &bytes[range.start.min(end) as usize..range.end.min(end) as usize];
            assert!(read(&*store, name, range.clone()).await.unwrap() == expected, "{range:?}");
        }
    }
}

async fn listing_pages_in_name_order(site: Site) {
    let store = site.adopted().await;
    let blocks =
        [0, 1, 2, 3, 9, 4_000, 4_001, 90_000].map(|number| block(number, number % 2 * 9 * FRAME + 1));
    try_join_all(blocks.iter().rev().map(|(name, bytes)| store.put(*name, bytes.clone()))).await.unwrap();
    let all = blocks.map(|(replica, bytes)| (replica, bytes.len() as u64));
    let list = async |after, limit| -> Vec<_> {
        store.list(after, limit).await.unwrap().iter().map(|listed| (listed.replica, listed.size)).collect()
    };
    assert_eq!(list(None, usize::MAX).await, all);
    for (index, (replica, _)) in all.iter().enumerate() {
        assert_eq!(list(Some(*replica), 3).await, all[index + 1..all.len().min(index + 4)]);
    }
    assert_eq!(list(Some(block(10, 1).0), 1).await, [all[5]]);
}

async fn a_delete_hits_only_its_own_generation(site: Site) {
    let store = site.adopted().await;
    let (old, bytes) = block(1, 100);
    let new = ReplicaName { generation: u64::MAX, ..old };
    for name in [old, new] {
        store.put(name, bytes.clone()).await.unwrap();
    }
    store.delete(&[old, old, block(5_000, 1).0]).await.unwrap();
    assert_eq!(store.verify(old).await, Err(StoreError::Missing));
    assert_eq!(store.verify(new).await, Ok(()));
}

async fn notes_are_replaced_whole(site: Site) {
    let store = site.adopted().await;
    for note in [Note::Progress, Note::Snapshot, Note::Probe] {
        assert_eq!(store.read_note(note).await, Ok(None));
        for content in ["a long first version", "short", ""] {
            store.write_note(note, content.into()).await.unwrap();
            assert_eq!(store.read_note(note).await, Ok(Some(content.into())));
        }
    }
}

async fn verify_finds_damage(site: Site) {
    let site = site.packing(false);
    let store = site.adopted().await;
    let (name, bytes) = block(1, 5 * FRAME);
    store.put(name, bytes.clone()).await.unwrap();
    let mut flipped = bytes.to_vec();
    flipped[300_000] ^= 1;
    for damaged in [flipped, bytes[..bytes.len() - 1].to_vec(), vec![], block(2, 5 * FRAME).1.to_vec()] {
        site.tamper(&site.file(name), Some(damaged)).await;
        assert!(matches!(store.verify(name).await, Err(StoreError::Damaged(_))));
    }
}

/// A bucket cannot tell how full it is, so there the gateway keeps the count.
#[tokio::test]
async fn a_disk_keeps_a_stated_capacity() {
    keeps_a_stated_capacity(Site::disk()).await;
    keeps_a_stated_capacity(Site::server()).await;
}

async fn keeps_a_stated_capacity(mut site: Site) {
    let [first, second, third] = [1, 2, 3].map(|number| block(number, 400_000));
    let size = first.1.len() as u64;
    site.adopted().await.put(first.0, first.1).await.unwrap();
    site.spec.capacity = Some(1_000_000);
    let store = site.connect(1).await;
    store.put(second.0, second.1).await.unwrap();
    assert_eq!(store.put(third.0, third.1.clone()).await, Err(StoreError::Full));
    store.delete(&[first.0]).await.unwrap();
    let status = store.status().await.unwrap();
    assert_eq!((status.capacity, status.free), (Some(1_000_000), Some(1_000_000 - size)));
    store.put(third.0, third.1).await.unwrap();
}

async fn another_node_is_refused(site: Site) {
    let (name, bytes) = block(1, 10);
    site.adopted().await.put(name, bytes).await.unwrap();
    let mistaken = site.connect(2).await;
    assert_refuses_replicas(&*mistaken).await;
    assert!(mistaken.status().await.unwrap().identity.unwrap().is(&identity(1)));
}

async fn a_node_that_lost_its_identity_is_left_alone(site: Site) {
    let store = site.adopted().await;
    let (name, bytes) = block(1, 10);
    store.put(name, bytes).await.unwrap();
    let with_format = |format| Some(serde_json::to_vec(&Identity { format, ..identity(1) }).unwrap());
    for note in [None, with_format(NODE_FORMAT + 1)] {
        site.tamper("identity.json", note).await;
        assert!(matches!(store.delete(&[name]).await, Err(StoreError::WrongNode(_))));
        assert_refuses_replicas(&*store).await;
    }
    assert!(matches!(adopt(&*store).await, Err(StoreError::WrongNode(_))));
    site.tamper("identity.json", with_format(NODE_FORMAT)).await;
    assert_eq!(store.verify(name).await, Ok(()));
}

/// Raises the epoch, and returns the identity that the store then states.
async fn assert_fences(site: &Site) -> Identity {
    let (former, (name, bytes)) = (site.adopted().await, block(1, 10));
    former.put(name, bytes).await.unwrap();
    former.status().await.unwrap();
    let raised = Identity { epoch: 7, ..identity(1) };
    let current = site.connect_as(raised.clone()).await;
    current.write_note(Note::Identity, serde_json::to_vec(&raised).unwrap().into()).await.unwrap();
    current.write_note(Note::Snapshot, "current".into()).await.unwrap();
    let outcomes = [
        former.delete(&[name]).await,
        former.write_note(Note::Snapshot, "former".into()).await,
        former.write_note(Note::Progress, "{}".into()).await,
        adopt(&*former).await,
    ];
    assert_eq!(outcomes, [const { Err(StoreError::Superseded) }; 4]);
    assert_eq!(former.verify(name).await, Ok(()));
    assert_eq!(current.read_note(Note::Snapshot).await, Ok(Some("current".into())));
    current.delete(&[name]).await.unwrap();
    former.status().await.unwrap().identity.unwrap()
}

async fn a_superseded_caller_only_reads(site: Site) {
    assert_eq!(assert_fences(&site).await, Identity { format: NODE_FORMAT, epoch: 7, ..identity(1) });
    let (name, bytes) = block(2, 10);
    assert_eq!(site.connect(1).await.put(name, bytes).await, Err(StoreError::Superseded));
}

/// The server stands for one of the first release: it stores what it is sent, and knows nothing of epochs.
#[tokio::test]
async fn the_epoch_of_a_server_with_no_fence_is_read_before_each_change() {
    let (mut site, listener) = (Site::disk(), Listener::bind(([127, 0, 0, 1], 0).into()).unwrap());
    site.spec.location = format!("http://{}", listener.address().unwrap());
    let files = Arc::new(Mutex::new(HashMap::<String, Bytes>::new()));
    let answer = move |request: Request<Incoming>, _| {
        let files = files.clone();
        async move {
            let (head, body) = request.into_parts();
            let (path, body) = (head.uri.path(), body.collect().await.unwrap().to_bytes());
            let mut files = files.lock();
            let found = match (head.method.as_str(), path) {
                ("PUT", _) => files.insert(path.into(), body).or(Some(Bytes::new())),
                (_, "/v1/delete") => {
                    files.retain(|name, _| !name.starts_with("/v1/blocks"));
                    Some(Bytes::new())
                }
                (_, "/v1/status") => {
                    let identity = json!({ "format": 1, "cluster": "test", "node": 1 });
                    let identity = files.get("/v1/notes/identity.json").map(|_| identity);
                    Some(json!({ "identity": identity }).to_string().into())
                }
                _ => files.get(path).cloned(),
            };
            let outcome = if found.is_some() { "ok" } else { "missing" };
            let answer = Response::builder().header("x-anabranch-outcome", outcome);
            answer.body(Full::new(found.unwrap_or_default())).unwrap()
        }
    };
    let (head_timeout, busy) = (Duration::from_secs(60), ("text/plain", ""));
    let limits = ConnectionLimits { connections: 16, head_timeout, buffer: 1 << 16, busy };
    tokio::spawn(listener.serve(limits, CancellationToken::new(), answer));
    // That release would refuse a node of any other format.
    assert_eq!(assert_fences(&site).await, Identity { format: 1, epoch: 7, ..identity(1) });
}

#[tokio::test]
async fn a_cloud_node_needs_credentials_and_known_options() {
    let connect = async |location: &str, options: &[(&str, &str)]| {
        let options = options.iter().map(|(name, value)| ((*name).into(), Secret::new(*value))).collect();
        let spec = NodeSpec { location: location.into(), options, ..Site::disk().spec };
        Connector::new(Secret::new(""))
            .connect(&spec, None)
            .await
            .map(|store| store.is_metered())
            .map_err(|error| error.to_string())
    };
    for location in ["s3://bucket", "gs://bucket/prefix", "az://container"] {
        assert!(connect(location, &[]).await.unwrap_err().contains("no credentials"));
        assert!(
            connect(location, &[("tokne_token", "")]).await.unwrap_err().contains("no option tokne_token")
        );
    }
    for alias in ["account_key", "master_key", "azure_storage_sas_token"] {
        assert_eq!(
            connect("az://container", &[("account_name", "a"), (alias, "YQ==")]).await,
            Ok(true),
            "{alias}"
        );
    }
    assert_eq!(connect("gs://bucket", &[("google_bearer_token", "t")]).await, Ok(true));

    let halves = [
        ("s3://bucket", [("region", "eu-west-1"), ("session_token", "t")]),
        ("az://container", [("account_name", "a"), ("client_secret", "s")]),
    ];
    for (location, options) in halves {
        assert!(connect(location, &options).await.unwrap_err().contains("no credentials"), "{options:?}");
    }
    // The client would take each of these, and panic at its first request.
    let endpoints =
        ["store:9000", "store.example", "http://store:90000", "http://10.0.0.256", "http://a/b c"];
    let others = [("region", "a b"), ("region", "xn--a"), ("token", "t\n")];
    for option in endpoints.map(|endpoint| ("endpoint", endpoint)).into_iter().chain(others) {
        let options = [("aws_access_key_id", "a"), ("secret_access_key", "s"), option];
        assert_eq!(connect("s3://bucket", &options[..2]).await, Ok(true));
        assert!(
            connect("s3://bucket", &options).await.is_err_and(|why| why.contains(option.0)),
            "{option:?}"
        );
    }
    let keys = [("access_key_id", "a"), ("secret_access_key", "s")];
    for location in ["s3://my bucket", "s3://a`b/prefix", "s3://xn--a"] {
        assert!(connect(location, &keys).await.is_err_and(|why| why.contains("bucket's name")), "{location}");
    }
}

#[tokio::test]
async fn a_node_server_stores_no_block_that_arrives_damaged() {
    let site = Site::server();
    let store = site.adopted().await;
    let (name, bytes) = block(1, 20 * FRAME);
    for damaged in [bytes.slice(..100_000), block(2, 20 * FRAME).1] {
        assert!(matches!(store.put(name, damaged).await, Err(StoreError::Damaged(_))));
    }
    assert_eq!(store.list(None, 1).await, Ok(vec![]));
}

#[tokio::test]
async fn a_node_server_tells_a_gateway_with_another_secret_the_remedy() {
    let site = Site { connector: Connector::new(Secret::new("another")), ..Site::server() };
    let refusal = adopt(&*site.connect(1).await).await.unwrap_err();
    assert!(refusal.to_string().contains("ANABRANCH_NODE_SECRET"), "{refusal}");
    assert!(site.is_empty().await);
}
