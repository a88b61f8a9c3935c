//! Load generator, comparisons with peers, simulations and baselines.

fn main() {}
