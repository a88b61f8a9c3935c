//! What the data costs in room, and what it survives.

use anabranch_catalog::Backlog;
use anabranch_config::{Erasure, STANDARD_TIER};
use anabranch_placement::stripe::{Pool, Site};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::decisions::amount;
use super::problem::{Problem, Severity};
use crate::pool::view::View;
use crate::{Engine, Result};

/// A smaller saving is not worth a notice.
const NOTABLE: u64 = 1 << 30;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct ErasureReport {
    /// `auto` or `off`.
    pub mode: String,
    pub code_after_seconds: f64,
    /// The blocks in the widest stripe that the standard tier allows. With fewer than two data blocks, none is made.
    pub data_blocks: usize,
    pub parity_blocks: usize,
    pub stripes: u64,
    /// Object bytes that stripes keep safe, in place of replicas.
    pub coded_bytes: u64,
    /// The bytes on the nodes for each byte of objects. `None` while there are none.
    pub stored_per_byte: Option<f64>,
    /// How many more nodes can fail with everything still readable.
    pub failures_survived: usize,
    /// Object bytes that still fit once all is coded that can be, or at the replica count if coding is off.
    pub available_bytes: u64,
    /// About the room that coding the replicated blocks would free.
    pub saving_bytes: u64,
}

impl Engine {
    /// `available` is the room at the replica count.
    pub(crate) async fn erasure_report(
        &self,
        view: &View,
        backlog: &Backlog,
        uncounted_nodes: usize,
        object_bytes: u64,
        available: u64,
    ) -> Result<ErasureReport> {
        let (coded, cluster) = (self.0.catalog.coded().await?, &view.cluster);
        let stored: u64 = view.members.values().map(|member| member.record().usage.bytes).sum();
        let (standard, rooms) = (cluster.replicas_in(STANDARD_TIER).unwrap_or(1), view.rooms());
        let pool = |tier: &str| {
            let counting = rooms.iter().filter(|(member, _)| member.counts_for(tier));
            let sites = counting.map(|(member, space)| Site {
                node: member.id,
                zone: member.zone(),
                rate: 0.0,
                room: space.for_clients(),
                loan: 0,
            });
            Pool::new(sites.collect(), cluster.replicas_in(tier).unwrap_or(1))
        };
        let of_tier = |tier: &String| match pool(tier) {
            pool if pool.width() > 1 => pool.usable_bytes(),
            _ => view.room(tier).0,
        };
        let (data_blocks, parity_blocks) = (pool(STANDARD_TIER).width(), standard - 1);
        let replicated = object_bytes.saturating_sub(coded.bytes).min(stored / standard as u64);
        let fewest = backlog.by_copies.iter().position(|blocks| *blocks > 0);
        let unqueued =
            cluster.replicas.values().map(|replicas| replicas.count.saturating_sub(uncounted_nodes));
        let least = unqueued.chain(fewest).min().unwrap_or(1);
        let away = view.members.values().filter(|member| member.is_missed());
        Ok(ErasureReport {
            mode: if cluster.erasure { Erasure::Auto } else { Erasure::Off }.to_string(),
            code_after_seconds: view.code_after().as_secs_f64(),
            data_blocks,
            parity_blocks,
            stripes: coded.items,
            coded_bytes: coded.bytes,
            stored_per_byte: (object_bytes > 0).then(|| stored as f64 / object_bytes as f64),
            failures_survived: least.saturating_sub(1 + away.count()),
            available_bytes: if cluster.erasure {
                cluster.replicas.keys().map(of_tier).sum()
            } else {
                available
            },
            saving_bytes: (replicated - replicated / data_blocks.max(1) as u64) * parity_blocks as u64,
        })
    }
}

impl ErasureReport {
    pub(crate) fn problem(&self) -> Option<Problem> {
        let (message, remedy) = match (self.mode == Erasure::Off.to_string(), self.stripes) {
            (true, 1..) => (
                format!("Erasure coding is off, but {} are still coded.", amount(self.coded_bytes as f64)),
                "They get their replicas back in the background, as far as the nodes have room.",
            ),
            (true, 0) if self.saving_bytes >= NOTABLE => (
                format!("Erasure coding would free about {}.", amount(self.saving_bytes as f64)),
                "To use it, run `anabranch admin erasure auto`.",
            ),
            _ => return None,
        };
        Some(Problem { severity: Severity::Notice, message, remedy: remedy.into() })
    }
}
