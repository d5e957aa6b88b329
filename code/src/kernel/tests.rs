//! Every kernel that this processor has, against arithmetic on single bytes.

use super::*;
use crate::field::multiply;

fn random_bytes(random: &mut fastrand::Rng, length: usize) -> Vec<u8> {
    (0..length).map(|_| random.u8(..)).collect()
}

#[test]
fn kernels_agree_at_every_length_and_alignment() {
    let mut random = fastrand::Rng::with_seed(1);
    for length in (0..600).chain([2047, 2048, 2049, 5000]) {
        let input = random_bytes(&mut random, length + 100);
        let before = random_bytes(&mut random, length + 100);
        let (skipped, target) = (random.usize(..=length.min(40)), random.usize(..100));
        let sources: Vec<(u8, usize)> = (0..length % 7)
            .map(|_| {
                (
                    if random.bool() { 1 } else { random.u8(1..) },
                    random.usize(..100),
                )
            })
            .collect();

        let mut expected = before.clone();
        for at in skipped..length {
            for &(coefficient, offset) in &sources {
                expected[target + at] ^= multiply(coefficient, input[offset + at]);
            }
        }

        let mut program = Program::default();
        let (temporary, target) = (Place::scratch(1, length), Place::new(1, target));
        program.push(
            temporary,
            sources
                .iter()
                .map(|&(factor, at)| (factor, Place::new(0, at))),
        );
        program.push(target, [(1, temporary), (1, target)]);
        program.prefetch_ahead(length.max(1));
        for (name, kernel) in Kernel::available() {
            let mut output = before.clone();
            program.run_with(kernel, skipped..length, &[&input], &mut [&mut output]);
            assert_eq!(output, expected, "{name}, {length} bytes");
        }
    }
}

#[test]
fn a_pair_gives_what_its_sums_give_in_turn() {
    let mut random = fastrand::Rng::with_seed(2);
    for length in (1..2200).step_by(13) {
        let input = random_bytes(&mut random, length + 100);
        let shared = Vec::from_iter((0..random.usize(1..5)).map(|_| random.usize(..100)));
        let (mut program, mut expected) = (Program::default(), vec![0; 2 * length]);
        for target in [0, length] {
            let own = Vec::from_iter((0..random.usize(..3)).map(|_| random.usize(..100)));
            let sources = shared.iter().chain(&own);
            let sources = Vec::from_iter(sources.map(|&offset| (random.u8(1..4), offset)));
            for &(factor, offset) in &sources {
                for at in 0..length {
                    expected[target + at] ^= multiply(factor, input[offset + at]);
                }
            }
            let sources = sources
                .iter()
                .map(|&(factor, at)| (factor, Place::new(0, at)));
            program.push(Place::new(1, target), sources);
        }
        program.pair_last_sums(shared.len());
        program.prefetch_ahead(length);
        for (name, kernel) in Kernel::available() {
            let mut output = vec![0xff; 2 * length];
            program.run_with(kernel, 0..length, &[&input], &mut [&mut output]);
            assert_eq!(output, expected, "{name}, {length} bytes");
        }
    }
}

#[test]
fn kernels_agree_on_every_product() {
    let input: Vec<u8> = (0..=255).collect();
    for factor in 1..=255 {
        let expected: Vec<u8> = input.iter().map(|&byte| multiply(factor, byte)).collect();
        let mut program = Program::default();
        program.push(Place::new(1, 0), [(factor, Place::new(0, 0))]);
        for (name, kernel) in Kernel::available() {
            let mut output = [0; 256];
            program.run_with(kernel, 0..256, &[&input], &mut [&mut output]);
            assert_eq!(output[..], expected, "{name}, factor {factor}");
        }
    }
}

#[test]
#[should_panic(expected = "a buffer is too short")]
fn a_run_past_the_end_of_a_buffer_is_stopped() {
    let mut program = Program::default();
    program.push(Place::new(1, 0), [(1, Place::new(0, 1))]);
    program.run(0..16, &[&[0; 16]], &mut [&mut [0; 16]]);
}

#[test]
#[should_panic(expected = "an input is written to")]
fn a_write_to_an_input_is_stopped() {
    let mut program = Program::default();
    program.push(Place::new(0, 0), [(1, Place::new(1, 0))]);
    program.run(0..16, &[&[0; 16]], &mut [&mut [0; 16]]);
}

#[test]
#[cfg(target_arch = "aarch64")]
fn arm_takes_the_vector_kernel() {
    assert_eq!(Kernel::available()[0].0, "NEON");
}
