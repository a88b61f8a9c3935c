//! A bounded cache of rows that every request needs.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;
use tokio::time::Instant;

use crate::Result;

const ENTRY_LIMIT: usize = 4096;

pub(crate) struct Cache<T> {
    lifetime: Duration,
    state: RwLock<State<T>>,
}

struct State<T> {
    /// Counts clearings, so that a row loaded before one is not stored after it.
    generation: u64,
    entries: HashMap<String, (Instant, Arc<T>)>,
}

impl<T> Cache<T> {
    pub fn new(lifetime: Duration) -> Self {
        Self { lifetime, state: RwLock::new(State { generation: 0, entries: HashMap::new() }) }
    }

    pub async fn get(
        &self,
        name: &str,
        load: impl Future<Output = Result<Option<T>>>,
    ) -> Result<Option<Arc<T>>> {
        let asked = Instant::now();
        let generation = {
            let state = self.state.read();
            match state.entries.get(name) {
                Some((loaded, row)) if asked - *loaded < self.lifetime => return Ok(Some(row.clone())),
                _ => state.generation,
            }
        };
        let Some(row) = load.await?.map(Arc::new) else { return Ok(None) };
        let mut state = self.state.write();
        if state.generation == generation {
            if state.entries.len() >= ENTRY_LIMIT {
                state.entries.clear();
            }
            state.entries.insert(name.to_owned(), (asked, row.clone()));
        }
        Ok(Some(row))
    }

    pub fn clear(&self) {
        let mut state = self.state.write();
        state.generation += 1;
        state.entries.clear();
    }
}
