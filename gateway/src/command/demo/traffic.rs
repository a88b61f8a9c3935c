//! The demo's clients: they fill two buckets, and then read a few objects often and overwrite some.

use std::time::Duration;

use anabranch_catalog::{Account, BucketSettings};
use anabranch_config::Settings;
use anabranch_engine::Engine;
use anabranch_nodes::Peer;
use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use http::header::{CONTENT_LENGTH, HOST};
use http::{Method, Request};
use http_body_util::BodyExt;
use tokio::time::sleep;

use anabranch_s3::Front;

struct Client {
    front: Front,
    account: Account,
    peer: Peer,
}

pub async fn run(engine: Engine, settings: Settings) -> Result<()> {
    let account = engine.catalog().accounts().await?.pop().context("there is no account")?;
    for name in ["media", "backups"] {
        engine.catalog().create_bucket(name.into(), account.id.clone(), BucketSettings::default()).await?;
    }
    let peer = Peer { address: settings.listen, tls: false, tls_version: None };
    let client = Client { front: Front::new(engine, &settings), account, peer };
    let mut objects =
        vec![("/media/films/river.mkv".to_owned(), 24_000_000), ("/media/readme.txt".into(), 900)];
    objects.extend(
        (1..=12).map(|number| (format!("/media/photos/{number:02}.jpg"), 1_500_000 + number * 150_000)),
    );
    objects.extend((1..=3).map(|number| (format!("/backups/laptop-{number}.tar"), 6_000_000)));
    for (path, size) in &objects {
        client.send(Method::PUT, path, *size).await?;
    }
    loop {
        let (method, (path, size)) = match rand::random_bool(0.1) {
            true => (Method::PUT, &objects[objects.len() - rand::random_range(1..=3)]),
            // Squaring makes the first objects the popular ones.
            false => (Method::GET, &objects[(rand::random::<f64>().powi(2) * objects.len() as f64) as usize]),
        };
        // The visitor may well delete objects or drain nodes.
        if let Err(error) = client.send(method, path, *size).await {
            tracing::debug!(%error, "a demo request failed");
        }
        sleep(Duration::from_millis(rand::random_range(50..400))).await;
    }
}

impl Client {
    async fn send(&self, method: Method, path: &str, size: usize) -> Result<()> {
        let body = Bytes::from(vec![b'~'; if method == Method::PUT { size } else { 0 }]);
        let request = Request::builder().method(method).uri(path).header(HOST, "127.0.0.1");
        let request = request.header(CONTENT_LENGTH, body.len()).body(body.into())?;
        let mut response = self.front.handle_as(self.account.clone(), request, self.peer).await;
        ensure!(response.status().is_success(), "{path}: {}", response.status());
        while let Some(frame) = response.body_mut().frame().await {
            frame?;
        }
        Ok(())
    }
}
