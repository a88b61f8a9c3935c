//! Downloads of folders and selections, as one ZIP archive.
//!
//! A selection is too long for a link, so the page orders the archive first. The browser then fetches it, and the page
//! asks how that went, because a browser tells neither the page nor its user why a download failed.

use std::collections::VecDeque;
use std::sync::Arc;

use anabranch_config::SecretName;
use axum::body::Body;
use axum::extract::{DefaultBodyLimit, Path};
use axum::response::Response;
use axum::routing::{get, post};
use axum::{Extension, Json, Router};
use futures::stream;
use parking_lot::Mutex;
use serde::Serialize;
use tokio::sync::{Semaphore, mpsc};

use super::client::Client;
use super::packing::{Selection, pack};
use super::relay::as_download;
use crate::error::{Answer, Code, Failure};
use crate::state::Admin;

/// Once for the administrator, and once for all keys.
const ORDERS_KEPT: usize = 32;
const ORDER_BYTES: usize = 512 << 10;
/// For the directories of all archives that are being written.
const DIRECTORY_BYTES: usize = 256 << 20;

struct Archives {
    /// The newest first.
    orders: Mutex<VecDeque<Arc<Order>>>,
    memory: Semaphore,
}

struct Order {
    id: String,
    /// Of the login that placed it.
    access_key: Option<String>,
    selection: Selection,
    progress: Mutex<Progress>,
}

#[derive(Clone, Serialize)]
#[serde(tag = "state", rename_all = "snake_case")]
enum Progress {
    Waiting,
    Running,
    Done,
    Failed(Failure),
}

pub(super) fn routes() -> Router<Arc<Admin>> {
    let archives = Archives { orders: Mutex::default(), memory: Semaphore::new(DIRECTORY_BYTES) };
    Router::new()
        .route("/console/archives", post(order).layer(DefaultBodyLimit::max(ORDER_BYTES)))
        .route("/console/archives/{id}", get(progress))
        .route("/console/archives/{id}/zip", get(download))
        .layer(Extension(Arc::new(archives)))
}

async fn order(
    client: Client,
    archives: Extension<Arc<Archives>>,
    Json(selection): Json<Selection>,
) -> Answer<String> {
    client.visitor().await?;
    let order = Order {
        id: SecretName::AdminToken.generate().expose().to_owned(),
        access_key: client.login.holder().map(str::to_owned),
        selection: selection.checked()?,
        progress: Mutex::new(Progress::Waiting),
    };
    let id = order.id.clone();
    let mut orders = archives.orders.lock();
    let mut alike =
        (0..orders.len()).filter(|&i| orders[i].access_key.is_some() == order.access_key.is_some());
    if let Some(oldest) = alike.nth(ORDERS_KEPT - 1) {
        orders.remove(oldest);
    }
    orders.push_front(Arc::new(order));
    Ok(Json(id))
}

async fn progress(client: Client, archives: Extension<Arc<Archives>>, id: Path<String>) -> Answer<Progress> {
    Ok(Json(archives.find(&client, &id).await?.progress.lock().clone()))
}

async fn download(
    client: Client,
    Extension(archives): Extension<Arc<Archives>>,
    id: Path<String>,
) -> Result<Response, Failure> {
    let order = archives.find(&client, &id).await?;
    let name = format!("{}.zip", order.selection.title());
    *order.progress.lock() = Progress::Running;
    let (sender, pieces) = mpsc::channel(1);
    let packing = tokio::spawn(async move {
        let outcome = pack(&client, &order.selection, &archives.memory, sender).await;
        *order.progress.lock() = outcome.clone().map_or_else(Progress::Failed, |()| Progress::Done);
        outcome
    });
    // An error breaks the connection off, so the browser marks the download as failed.
    let content = stream::try_unfold((pieces, packing), |(mut pieces, packing)| async move {
        let Some(piece) = pieces.recv().await else {
            packing.await??;
            return Ok::<_, axum::BoxError>(None);
        };
        Ok(Some((piece, (pieces, packing))))
    });
    Ok(as_download(&name, Body::from_stream(content)))
}

impl Archives {
    async fn find(&self, client: &Client, id: &str) -> Result<Arc<Order>, Failure> {
        client.visitor().await?;
        let is_meant =
            |order: &&Arc<Order>| order.id == id && order.access_key.as_deref() == client.login.holder();
        let order = self.orders.lock().iter().find(is_meant).cloned();
        order.ok_or_else(|| Code::NotFound.because("this download is no longer known; start it again"))
    }
}
