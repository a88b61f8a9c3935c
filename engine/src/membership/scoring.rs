//! Scores the nodes for placement.

use anabranch_placement::goodness;

use crate::Engine;

impl Engine {
    /// Works out the weights, and the goodness of every node that is up.
    pub(crate) fn score_nodes(&self) {
        let view = self.0.pool.view();
        let members: Vec<_> = view.up().collect();
        let outlooks: Vec<_> = members.iter().map(|member| member.expected()).collect();
        let scores = goodness::score(&outlooks, &self.0.orderings);
        *self.0.pool.weights.lock() = scores.weights;
        members
            .iter()
            .zip(scores.nodes)
            .for_each(|(member, goodness)| member.outlook.lock().goodness = goodness);
    }
}
