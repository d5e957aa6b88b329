//! How the data of one column reaches the parity of another, as a list of intermediates.
//!
//! This is the basis of the paper's proof that a round keeps the update bandwidth minimal. The
//! order and the weights of the channels are part of the on-disk format, as logs hold intermediates.

use crate::coupling::{COUPLING, Layer, UNCOUPLING, mixture};
use crate::field::multiply;

/// Planes in the transform's order, each with a non-zero weight.
type Weights = Vec<(usize, u8)>;

/// One intermediate: the base code's from `from` to `to`, taken of a weighted sum of the
/// sender's planes and added with weights to some of the receiver's.
pub(crate) struct Channel {
    pub from: usize,
    pub to: usize,
    pub reads: Weights,
    pub writes: Weights,
}

/// One half of a stored column: which column of the two instances it stands for, and with what
/// weight in each.
#[derive(Clone, Copy)]
struct Half {
    column: usize,
    weights: [u8; 2],
}

const UNIT: [[u8; 2]; 2] = [[1, 0], [0, 1]];

/// `mixed` holds the weights for the mixed half of the pair's first and second column.
fn halves(column: usize, [a, b]: [usize; 2], mixed: [[u8; 2]; 2]) -> [Half; 2] {
    let parts = if column == a {
        [(a, UNIT[0]), (b, mixed[0])]
    } else if column == b {
        [(b, mixed[1]), (a, UNIT[1])]
    } else {
        [(column, UNIT[0]), (column, UNIT[1])]
    };
    parts.map(|(column, weights)| Half { column, weights })
}

/// One channel for each plane if `from != to`. A column's effect on its own parity has no such
/// fixed count.
pub(crate) fn channels(layer: Layer<'_>, from: usize, to: usize) -> Vec<Channel> {
    let Some((inner, pair)) = layer.peel() else {
        let channel = Channel {
            from,
            to,
            reads: vec![(0, 1)],
            writes: vec![(0, 1)],
        };
        return if from == to {
            Vec::new()
        } else {
            vec![channel]
        };
    };
    let uncoupled = [
        [UNCOUPLING; 2],
        [multiply(COUPLING, UNCOUPLING), UNCOUPLING],
    ];
    let senders = halves(from, pair, uncoupled);
    let receivers = halves(to, pair, [mixture(0), mixture(1)]);
    let mut all = Vec::new();
    let mut extend = |from: usize, to: usize, reads: [u8; 2], writes: [u8; 2]| {
        all.extend(
            channels(inner, from, to)
                .into_iter()
                .map(|channel| Channel {
                    reads: doubled(&channel.reads, reads, inner.rounds),
                    writes: doubled(&channel.writes, writes, inner.rounds),
                    ..channel
                }),
        );
    };
    for (index, (sender, receiver)) in senders.into_iter().zip(receivers).enumerate() {
        if !pair.contains(&from) {
            extend(from, receiver.column, receiver.weights, UNIT[index]);
        } else if !pair.contains(&to) {
            extend(sender.column, to, UNIT[index], sender.weights);
        } else {
            for (receiver, unit) in receivers.into_iter().zip(UNIT) {
                let [zero, one] = [0, 1]
                    .map(|instance| multiply(sender.weights[instance], receiver.weights[instance]));
                if zero != one {
                    extend(
                        sender.column,
                        receiver.column,
                        UNIT[index],
                        unit.map(|bit| bit * (zero ^ one)),
                    );
                }
            }
        }
    }
    all
}

/// The same planes in both halves of the next round, times each half's factor.
fn doubled(planes: &Weights, factors: [u8; 2], round: usize) -> Weights {
    let halves = factors
        .into_iter()
        .enumerate()
        .filter(|&(_, factor)| factor != 0);
    halves
        .flat_map(|(half, factor)| {
            planes
                .iter()
                .map(move |&(plane, weight)| (plane | half << round, multiply(weight, factor)))
        })
        .collect()
}
