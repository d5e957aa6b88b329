//! Both ways of compiling, whichever this processor takes, against arithmetic on single bytes.

use super::*;

const INPUTS: usize = 6;
const OUTPUTS: usize = 8;
const RUN_BYTES: usize = 200;

/// A circuit whose sums often share terms, and what its outputs should be.
fn random_circuit(random: &mut fastrand::Rng, input: &[u8]) -> (Circuit, Vec<u8>) {
    let mut circuit = Circuit::default();
    let mut known = Vec::new();
    for (number, bytes) in input.chunks(RUN_BYTES).enumerate() {
        known.push((
            circuit.input(Place::new(0, number * RUN_BYTES)),
            bytes.to_vec(),
        ));
    }
    for _ in 0..30 {
        let (mut terms, mut total) = (Vec::new(), vec![0; RUN_BYTES]);
        for _ in 0..random.usize(2..5) {
            let (value, bytes) = &known[random.usize(known.len() - INPUTS..known.len())];
            let factor = random.u8(1..4);
            terms.push(value.times(factor));
            (total.iter_mut().zip(bytes)).for_each(|(sum, &byte)| *sum ^= multiply(factor, byte));
        }
        known.push((circuit.sum(terms), total));
    }
    let mut expected = Vec::new();
    for _ in 0..OUTPUTS {
        let (value, bytes) = &known[random.usize(..known.len())];
        circuit.output(Place::new(1, expected.len()), *value);
        expected.extend(bytes);
    }
    (circuit, expected)
}

#[test]
fn pairing_changes_no_result() {
    for (seed, pairs) in (0..2000).flat_map(|seed| [(seed, false), (seed, true)]) {
        let (mut random, mut input) = (fastrand::Rng::with_seed(seed), [0; INPUTS * RUN_BYTES]);
        random.fill(&mut input);
        let (circuit, expected) = random_circuit(&mut random, &input);
        let mut output = vec![0xff; expected.len()];
        let program = circuit.compile_with(pairs, RUN_BYTES);
        program.run(0..RUN_BYTES, &[&input], &mut [&mut output]);
        assert!(output == expected, "seed {seed}, pairs {pairs}");
    }
}
