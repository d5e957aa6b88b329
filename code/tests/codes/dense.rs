//! Plain linear algebra that shares nothing with the crate, to measure what its codes do.

use mubfs_code::Code;

use crate::stripe::Stripe;

pub fn multiply(mut left: u8, right: u8) -> u8 {
    let mut product = 0;
    for bit in 0..8 {
        product ^= left * (right >> bit & 1);
        left = (left << 1) ^ (0x1d * (left >> 7));
    }
    product
}

/// `target += factor * source`.
pub fn add_multiple(target: &mut [u8], factor: u8, source: &[u8]) {
    for (target, &source) in target.iter_mut().zip(source) {
        *target ^= multiply(factor, source);
    }
}

pub fn rank(mut rows: Vec<Vec<u8>>) -> usize {
    let mut rank = 0;
    while let Some(pivot) = rows.pop() {
        let Some(lead) = pivot.iter().position(|&entry| entry != 0) else {
            continue;
        };
        let inverse = (1..=255)
            .find(|&other| multiply(pivot[lead], other) == 1)
            .unwrap();
        for row in &mut rows {
            let factor = multiply(row[lead], inverse);
            add_multiple(row, factor, &pivot);
        }
        rank += 1;
    }
    rank
}

/// The paper's construction matrices, indexed by sender, receiver, data symbol and parity symbol.
pub type Construction = Vec<Vec<Vec<Vec<u8>>>>;

/// Measures the matrices by encoding one data symbol at a time. `encode` maps each column's data
/// to each column's parity, at one byte a symbol.
pub fn measure(
    data_symbols: &[usize],
    encode: impl Fn(Vec<Vec<u8>>) -> Vec<Vec<u8>>,
) -> Construction {
    let columns = data_symbols.len();
    let mut matrices = vec![vec![Vec::new(); columns]; columns];
    for (from, matrices) in matrices.iter_mut().enumerate() {
        for symbol in 0..data_symbols[from] {
            let mut data: Vec<_> = data_symbols.iter().map(|&count| vec![0; count]).collect();
            data[from][symbol] = 1;
            for (matrix, parity) in matrices.iter_mut().zip(encode(data)) {
                matrix.push(parity);
            }
        }
    }
    matrices
}

/// The parity that a code without padding gives to data of one byte a symbol.
pub fn encode_symbols(code: &Code, data: Vec<Vec<u8>>) -> Vec<Vec<u8>> {
    let widen = |symbols: &Vec<u8>| {
        symbols
            .iter()
            .flat_map(|&byte| vec![byte; code.symbol_bytes()])
            .collect()
    };
    let stripe = Stripe::encode(code, data.iter().map(widen).collect());
    let narrow = |parity: Vec<u8>| parity.into_iter().step_by(code.symbol_bytes()).collect();
    stripe.parity.into_iter().map(narrow).collect()
}

/// For each parity symbol of `to`, the data symbols in it, written like `x11+x42` and numbered
/// from 1 as in the paper.
pub fn formulas(matrices: &Construction, to: usize, parity_symbols: usize) -> Vec<String> {
    let formula = |row: usize| {
        let mut terms = Vec::new();
        for (from, matrices) in matrices.iter().enumerate() {
            for (symbol, weights) in matrices[to]
                .iter()
                .enumerate()
                .filter(|(_, weights)| weights[row] != 0)
            {
                assert_eq!(weights[row], 1);
                terms.push(format!("x{}{}", from + 1, symbol + 1));
            }
        }
        terms.join("+")
    };
    (0..parity_symbols).map(formula).collect()
}
