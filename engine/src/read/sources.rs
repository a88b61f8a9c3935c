//! How fast a read's sources are right now, the nodes and those that rebuild coded blocks.

use std::time::Duration;

use anabranch_catalog::NodeId;
use anabranch_placement::schedule::Source;
use anabranch_placement::sla::Direction;

use super::layout::Layout;
use crate::pool::class::Class;
use crate::pool::view::View;

/// A node that takes this many times as long as rebuilding would, for the bytes below, is passed over.
const FAR_SLOWER: u32 = 6;
const TYPICAL_PIECE: u64 = 256 << 10;
/// Reading through stripes keeps all their nodes busy only if several blocks are asked for at once. A latency does that.
const LOOKAHEAD: Duration = Duration::from_millis(100);
const UNUSED: Source = Source {
    rate: 1.0,
    latency: Duration::ZERO,
    round_trip: Duration::ZERO,
    positioning: Duration::ZERO,
    queued: 0,
    shunned: false,
};

/// What rebuilding, and reading through stripes, can be expected to do.
pub(crate) fn of_stripes(view: &View, class: Class) -> [Source; 2] {
    let mut nodes: Vec<_> = view.up().map(|member| member.source(class, Direction::Read)).collect();
    nodes.retain(|node| !node.shunned);
    nodes.sort_by(|a, b| a.rate.total_cmp(&b.rate));
    let Some(&typical) = nodes.get(nodes.len() / 2) else { return [UNUSED; 2] };
    let rebuilt = Source { latency: 2 * typical.latency, queued: 0, ..typical };
    let (rate, latency) = (nodes.iter().map(|node| node.rate).sum(), LOOKAHEAD + rebuilt.latency);
    [rebuilt, Source { rate, latency, round_trip: latency, ..UNUSED }]
}

/// By source index. `steered` are the nodes that the read's profile is kept to.
pub(crate) fn all(
    layout: &Layout,
    coded: Option<[Source; 2]>,
    class: Class,
    steered: Option<&[NodeId]>,
) -> Vec<Source> {
    let nodes = layout.members.iter().map(|member| {
        let source = member.source(class, Direction::Read);
        let idle = Source { queued: 0, ..source };
        let is_passed_over = match coded {
            Some([rebuilt, _]) => idle.cost(TYPICAL_PIECE) > FAR_SLOWER * rebuilt.cost(TYPICAL_PIECE),
            None => steered.is_some_and(|steered| !steered.contains(&member.id)),
        };
        Source { shunned: source.shunned || is_passed_over, ..source }
    });
    coded.unwrap_or([UNUSED; 2]).into_iter().chain(nodes).collect()
}
