//! Replication by threshold: a block that is asked for often enough is copied to the least loaded node.

/// One period's copies, as block and node. A block is copied if its `requests` for each of its `holders` pass
/// `threshold`. `loads` are the nodes' requests in the period, and `capacities` what they can serve.
pub fn copies<'a>(
    blocks: impl Iterator<Item = (u32, &'a [usize])>,
    threshold: u32,
    mut loads: Vec<f64>,
    capacities: &[f64],
) -> Vec<(usize, usize)> {
    let mut copies = Vec::new();
    for (block, (requests, holders)) in blocks.enumerate() {
        let utilisation = |&node: &usize| loads[node] / capacities[node];
        let lacking = (0..capacities.len()).filter(|node| !holders.contains(node));
        if requests > threshold * holders.len() as u32
            && let Some(node) = lacking.min_by(|a, b| utilisation(a).total_cmp(&utilisation(b)))
        {
            loads[node] += f64::from(requests) / (holders.len() + 1) as f64;
            copies.push((block, node));
        }
    }
    copies
}
