//! Runs a disk's blocking calls off the runtime.

use std::sync::Arc;

use tokio::sync::Semaphore;
use tokio::task::JoinHandle;

use crate::StoreError;

/// Blocking calls at once, so that a hung disk cannot take all of the runtime's threads.
const THREADS: usize = 48;

#[derive(Clone)]
pub(crate) struct Threads(Arc<Semaphore>);

impl Threads {
    pub fn new() -> Self {
        Self(Arc::new(Semaphore::new(THREADS)))
    }

    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, StoreError> {
        self.start(work).await.await.map_err(|error| StoreError::Unavailable(error.to_string()))?
    }

    /// Returns once the work has a thread.
    pub async fn start<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> JoinHandle<T> {
        let thread = self.0.clone().acquire_owned().await;
        tokio::task::spawn_blocking(move || {
            let _thread = thread;
            work()
        })
    }
}
