//! Answers a slow copy with an early `200`, then spaces, and at last its result or its error, as AWS does.

use bytes::Bytes;
use futures::future::BoxFuture;
use futures::{StreamExt, stream};
use http::Response;
use http::header::CONTENT_TYPE;
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::content::Content;
use super::limits::COPY_SILENCE;
use super::reply::{DECLARATION, Reply};

/// How an operation hands over the headers of its answer before it is done. The default goes nowhere.
#[derive(Default)]
pub struct Early(Mutex<Option<oneshot::Sender<Reply>>>);

impl Early {
    pub fn send(&self, headers: Reply) {
        if let Some(sender) = self.0.lock().take() {
            // Nobody listens once the client has gone.
            let _ = sender.send(headers);
        }
    }
}

/// Runs `serve`. If it sends its headers early, the response's body goes on running it.
pub async fn respond(
    serve: impl FnOnce(Early) -> BoxFuture<'static, Response<Content>>,
) -> Response<Content> {
    let (sender, early) = oneshot::channel();
    let mut serving = serve(Early(Mutex::new(Some(sender))));
    let headers = tokio::select! {
        response = &mut serving => return response,
        Ok(headers) = early => headers,
    };
    let rest = stream::unfold(Some(serving), |serving| async move {
        let mut serving = serving?;
        Some(match timeout(COPY_SILENCE, &mut serving).await.map(Response::into_body) {
            Ok(Content::Document(document)) if document.starts_with(DECLARATION.as_bytes()) => {
                (document.slice(DECLARATION.len()..), None)
            }
            Ok(_) => return None,
            Err(_) => (Bytes::from_static(b" "), Some(serving)),
        })
    });
    let body = stream::iter([Bytes::from_static(DECLARATION.as_bytes())]).chain(rest);
    headers.header(CONTENT_TYPE, "application/xml").0.map(|_| Content::Awaited(body.boxed()))
}
