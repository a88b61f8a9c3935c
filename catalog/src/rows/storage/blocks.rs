//! The rows of blocks.

use std::collections::HashMap;
use std::sync::LazyLock;

use super::replicas::Replica;
use crate::drivers::sql::{Parameter, Row, Tx, coded, values};
use crate::{BlockId, Result, StripeId, Timestamp};

const IDS_A_QUERY: usize = 64;

/// Starts a query whose rows [`read`] takes. A condition on the id follows.
macro_rules! select_blocks {
    () => {
        "SELECT b.id, b.length, b.encrypted, b.tier, b.formula, b.bound, b.layout, r.node, r.generation,
         r.state, r.spare FROM blocks b LEFT JOIN replicas r ON r.block = b.id WHERE b.id "
    };
}

pub(crate) fn born(block: BlockId) -> Timestamp {
    Timestamp(block.timestamp_ms() as i64)
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Block {
    pub id: BlockId,
    /// Object bytes.
    pub length: u64,
    pub encrypted: bool,
    pub tier: String,
    /// The size that the formula gave.
    pub formula: u64,
    pub bound: SizeReason,
    pub layout: Layout,
    pub replicas: Vec<Replica>,
}

/// What keeps a block safe.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Layout {
    Replicated,
    /// It needs one replica, its *home*, on a node that has no other shard of the stripe.
    Striped(StripeId),
    /// Parity or a deleted member, of a stripe that is no more. It is kept only while a snapshot has that stripe.
    Remnant,
}

impl Block {
    pub fn stripe(&self) -> Option<StripeId> {
        if let Layout::Striped(stripe) = self.layout { Some(stripe) } else { None }
    }

    /// The replicas that it needs, where its tier has this replica count.
    pub fn copies(&self, replica_count: usize) -> usize {
        if self.layout == Layout::Replicated { replica_count } else { 1 }
    }
}

impl Layout {
    pub(crate) fn code(self) -> i64 {
        match self {
            Self::Replicated => 0,
            Self::Striped(stripe) => stripe,
            Self::Remnant => -1,
        }
    }

    fn from_code(code: i64) -> Self {
        match code {
            0 => Self::Replicated,
            1.. => Self::Striped(code),
            _ => Self::Remnant,
        }
    }
}

/// What settled a block's size.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SizeReason {
    Formula = 0,
    Floor = 1,
    ObjectFloor = 2,
    Ceiling = 3,
    EndOfData = 4,
    Memory = 5,
}
coded!(SizeReason: Formula, Floor, ObjectFloor, Ceiling, EndOfData, Memory);

pub(crate) fn get(tx: &mut Tx<'_>, id: BlockId) -> Result<Option<Block>> {
    let one = concat!(select_blocks!(), "= ?1 ORDER BY r.node, r.generation");
    Ok(tx.all(one, values![id], read)?.into_iter().reduce(|mut block, row| {
        block.replicas.extend(row.replicas);
        block
    }))
}

/// Those that exist, in the order asked for.
pub(crate) fn get_many(tx: &mut Tx<'_>, ids: &[BlockId]) -> Result<Vec<Block>> {
    if let [id] = ids {
        return Ok(get(tx, *id)?.into_iter().collect());
    }
    static MANY: LazyLock<String> = LazyLock::new(|| {
        let places: Vec<_> = (1..=IDS_A_QUERY).map(|place| format!("?{place}")).collect();
        format!("{}IN ({}) ORDER BY r.node, r.generation", select_blocks!(), places.join(", "))
    });
    let mut blocks = Vec::with_capacity(ids.len());
    for ids in ids.chunks(IDS_A_QUERY) {
        // Ids are repeated to fill every place, so that there is only one statement to prepare.
        let parameters: Vec<_> = ids.iter().cycle().take(IDS_A_QUERY).map(Parameter::value).collect();
        let mut found = HashMap::<BlockId, Block>::new();
        for mut row in tx.all(&MANY, &parameters, read)? {
            found.entry(row.id).and_modify(|block| block.replicas.append(&mut row.replicas)).or_insert(row);
        }
        blocks.extend(ids.iter().filter_map(|id| found.get(id).cloned()));
    }
    Ok(blocks)
}

/// Reads a block that is joined with one of its replicas, or with none.
pub(crate) fn read(row: &mut Row) -> Result<Block> {
    let (id, length, encrypted, tier) = (row.take()?, row.take()?, row.take()?, row.take()?);
    let (formula, bound, layout) = (row.take()?, row.take()?, Layout::from_code(row.take()?));
    let mut replicas = Vec::new();
    if let Some(node) = row.take()? {
        replicas.push(Replica { node, generation: row.take()?, state: row.take()?, spare: row.take()? });
    }
    Ok(Block { id, length, encrypted, tier, formula, bound, layout, replicas })
}
