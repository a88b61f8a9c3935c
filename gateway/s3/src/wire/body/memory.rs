//! The memory for bodies that are held whole, shared out so that no caller can take it all.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv6Addr};

use parking_lot::Mutex;

use crate::wire::error::{Result, refusal};
use crate::wire::limits::WHOLE_BODIES_BYTES;

/// Callers who have proved nothing cannot use up the others' memory.
static SIGNED: Mutex<Pool> = Mutex::new(Pool::UNUSED);
static UNSIGNED: Mutex<Pool> = Mutex::new(Pool::UNUSED);

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Holder {
    /// By the id of an access key, or of an account that the console acts for.
    Signer(String),
    Stranger(IpAddr),
}

/// What one request holds. It goes back when this is dropped.
pub struct Share {
    holder: Holder,
    bytes: usize,
}

struct Pool {
    free: usize,
    held: BTreeMap<Holder, usize>,
}

impl Pool {
    const UNUSED: Self = Self { free: WHOLE_BODIES_BYTES, held: BTreeMap::new() };
}

impl Share {
    pub fn new(holder: Holder) -> Self {
        let holder = match holder {
            // One machine has a whole /64 to choose from.
            Holder::Stranger(IpAddr::V6(address)) => {
                Holder::Stranger(Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into())
            }
            other => other,
        };
        Self { holder, bytes: 0 }
    }

    pub fn is_empty(&self) -> bool {
        self.bytes == 0
    }

    /// A caller never holds more than it leaves free, so the next one always finds some.
    pub fn grow(&mut self, bytes: usize) -> Result<()> {
        let mut pool = self.pool().lock();
        let held = pool.held.get(&self.holder).unwrap_or(&0) + bytes;
        if held + bytes > pool.free {
            return Err(refusal!(SlowDown, "Too many large requests are under way."));
        }
        pool.held.insert(self.holder.clone(), held);
        pool.free -= bytes;
        self.bytes += bytes;
        Ok(())
    }

    fn pool(&self) -> &'static Mutex<Pool> {
        if matches!(self.holder, Holder::Signer(_)) { &SIGNED } else { &UNSIGNED }
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        if self.is_empty() {
            return;
        }
        let mut pool = self.pool().lock();
        pool.free += self.bytes;
        if let Some(held) = pool.held.remove(&self.holder).filter(|held| *held > self.bytes) {
            pool.held.insert(self.holder.clone(), held - self.bytes);
        }
    }
}
