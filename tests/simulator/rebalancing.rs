//! Rebalances, with crashes, losses and writes in the middle.
