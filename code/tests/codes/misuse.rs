//! Impossible requests get an error that names the cause.

use fastrand::Rng;
use mubfs_code::{Code, CodeError, ColumnRef, IrregularCode, Kind, Wanted, bounds};

use crate::stripe::{Stripe, random_bytes, unpadded};

#[track_caller]
fn assert_says<T>(result: Result<T, CodeError>, words: &str) {
    let message = result.err().expect("an error").to_string();
    assert!(message.contains(words), "{message}");
}

#[test]
fn impossible_codes_are_refused() {
    for (n, k) in [
        (0, 0),
        (1, 1),
        (4, 0),
        (4, 4),
        (4, 5),
        (33, 31),
        (usize::MAX, 2),
    ] {
        let words = format!("not {k} of {n}");
        assert_says(Code::new(Kind::Base, n, k, 4096), &words);
        assert_says(Code::new(Kind::Coupled, n, k, 4096), &words);
        for bound in [
            bounds::update_bandwidth,
            bounds::repair_bandwidth,
            bounds::update_complexity,
        ] {
            assert_says(bound(n, k), &words);
        }
        assert!(Code::planes_of(Kind::Coupled, n).is_power_of_two());
    }
    for (n, k) in [(3, 1), (13, 11), (13, 10), (6, 1), (6, 5)] {
        assert_says(Code::new(Kind::Coupled, n, k, 4096), "use the base code");
    }
    for block_bytes in [0, 4100, (64 << 20) + 8, usize::MAX] {
        assert_says(
            Code::new(Kind::Coupled, 6, 4, block_bytes),
            "multiple of 8 bytes",
        );
    }
    for (helpers, rebuilt) in [(3, 1), (6, 1), (5, 2), (4, 0), (4, usize::MAX)] {
        assert_says(
            bounds::repair_bandwidth_from(6, 4, helpers, rebuilt),
            &format!("not {rebuilt} from {helpers}"),
        );
    }
    assert_says(bounds::capacity(2, &[1, 1]), "not 2 of 2");
    assert_says(IrregularCode::new(1, &[], 1), "not 1 of 0");
    assert_says(IrregularCode::new(2, &[4, 2, 1, 0], 1), "multiple of 2");
    assert_says(
        IrregularCode::new(2, &[256, 256, 2, 0], 1),
        "larger symbols",
    );
    assert_says(IrregularCode::new(2, &[u32::MAX; 3], 1), "larger symbols");
    assert_says(IrregularCode::new(2, &[2; 4], 0), "not 0");
}

#[test]
fn impossible_recoveries_are_refused_with_nothing_written() {
    let code = unpadded(Kind::Coupled, 4, 2);
    let stripe = Stripe::random(&code, u64::MAX, &mut Rng::with_seed(1));
    let (mut block, mut parity) = ([7; 128], [7; 128]);
    let whole = stripe.column(0);
    let short = ColumnRef {
        parity: &whole.parity[1..],
        ..whole
    };
    let enough = [Some(whole), Some(stripe.column(1)), None, None];

    assert_says(
        code.decode(&enough[..3], &mut [(2, &mut block)]),
        "3 columns were given",
    );
    assert_says(
        code.decode(&[None, None, None, Some(whole)], &mut [(2, &mut block)]),
        "needs 2",
    );
    assert_says(
        code.decode(&[Some(short); 4], &mut [(2, &mut block)]),
        "127 bytes instead of 128",
    );
    assert_says(code.decode(&enough, &mut [(4, &mut block)]), "column 4");
    assert_says(
        code.decode(&enough, &mut [(2, &mut block), (2, &mut parity)]),
        "twice",
    );
    assert_says(
        code.decode(&enough, &mut [(2, &mut block[1..])]),
        "127 bytes",
    );
    assert_says(
        code.repair(4, &[whole; 4], &mut block, &mut parity),
        "column 4",
    );
    assert_says(
        code.repair(0, &[whole; 5], &mut block, &mut parity),
        "5 columns",
    );
    assert_says(
        code.repair(0, &[whole; 4], &mut block, &mut parity),
        "128 bytes instead of 64",
    );
    assert_says(
        unpadded(Kind::Base, 4, 2).repair(0, &[], &mut block, &mut parity),
        "whole columns",
    );
    assert_says(
        code.repair_from(2, &enough, &mut block, &mut parity),
        "from these helpers",
    );
    assert_says(code.recipe(&Wanted::new(vec![1; 3], 0b11)), "3 columns");
    assert_says(code.recipe(&Wanted::new(vec![1; 4], 0b110001)), "needs 2");
    let recipe = code.recipe(&Wanted::new(vec![u64::MAX; 4], 0b11)).unwrap();
    assert_says(recipe.run(&[whole; 3]), "3 columns");
    assert_says(recipe.run(&[whole; 4]), "128 bytes instead of 0");
    assert_eq!((block, parity), ([7; 128], [7; 128]));
    assert_eq!(code.repair_planes(4), None);

    let code = IrregularCode::new(2, &[4, 2, 2, 0], 1).unwrap();
    assert_says(code.encode(&[b"four"]), "1 columns");
    assert_says(code.encode(&[&b"four"[..]; 4]), "column 1 has 4 bytes");
    assert_says(code.intermediates(0, 4, b"four"), "column 4");
    assert_says(code.fold(0, 1, b"ab", &mut [0; 2]), "2 bytes instead of 3");
    assert_says(code.decode(&[None; 4]), "needs 2");
}

#[test]
fn any_payload_of_the_stated_length_can_be_folded() {
    let mut random = Rng::with_seed(2);
    for (kind, n, k) in [
        (Kind::Base, 9, 6),
        (Kind::Coupled, 5, 3),
        (Kind::Coupled, 12, 10),
    ] {
        let code = Code::new(kind, n, k, 50 * Code::planes_of(kind, n)).unwrap();
        let mut parity = vec![0; code.parity_bytes()];
        for _ in 0..1000 {
            let (from, to, mask) = (
                random.usize(..=n),
                random.usize(..=n),
                random.u64(..) >> random.u32(..64),
            );
            let length = code.payload_bytes(from, to, mask);
            assert_eq!(
                length.is_some(),
                from < n && to < n && mask & !code.all_planes() == 0
            );
            if let Some(length) = length {
                code.fold(
                    from,
                    to,
                    mask,
                    &random_bytes(&mut random, length),
                    &mut parity,
                );
            }
        }
    }
}
