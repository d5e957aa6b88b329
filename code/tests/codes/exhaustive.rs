//! Every coupled geometry against every pattern of `r` losses and every set of `k + 1` helpers.
//!
//! This goes up to `MUBFS_CODE_COLUMNS` columns, 8 by default. `scripts/check-codes` sets it to 12.

use fastrand::Rng;
use mubfs_code::{Code, CodeError, Kind, bounds};

use crate::stripe::{Stripe, coupled, subsets, unpadded};

/// The rule as `docs/codes.md` states it.
fn may_help(n: usize, lost: usize, helpers: u64) -> bool {
    let essential: u64 = match (n % 2, n - lost) {
        (1, 1) => 1 << (n - 2),
        (1, 2) => 1 << (n - 1),
        (1, 3) => 1 << (n - 2) | 1 << (n - 1),
        _ => 1 << (lost ^ 1),
    };
    helpers & essential == essential
}

/// Returns how many sets of helpers repaired a column. The others must be refused.
fn check_repairs(stripe: &Stripe) -> usize {
    let code = stripe.code;
    let (n, k) = (code.columns(), code.needed());
    let download_bytes = (k + 1) * (code.block_bytes() + code.parity_bytes()) / 2;
    let mut repairs = 0;
    for lost in 0..n {
        for helpers in subsets(n, k + 1).filter(|helpers| helpers >> lost & 1 == 0) {
            let expected = match may_help(n, lost, helpers) {
                true => Ok(download_bytes),
                false => Err(CodeError::TooFewHelpers { lost }),
            };
            repairs += usize::from(expected.is_ok());
            assert_eq!(stripe.check_repair_from(lost, helpers), expected);
        }
    }
    repairs
}

fn check_updates(stripe: &mut Stripe, random: &mut Rng) {
    let code = stripe.code;
    let bound = bounds::update_bandwidth(code.columns(), code.needed());
    for from in 0..code.columns() {
        let shipped_bytes = stripe.update(from, code.all_planes(), random);
        assert_eq!(Ok(shipped_bytes as f64 / code.block_bytes() as f64), bound);
        for plane in 0..code.planes() {
            stripe.update(from, 1 << plane, random);
        }
    }
    let fresh = Stripe::encode(code, stripe.data.clone());
    assert!(stripe.parity == fresh.parity, "{code:?}");
}

#[test]
fn every_coupled_code_updates_decodes_and_repairs() {
    let most = std::env::var("MUBFS_CODE_COLUMNS").map_or(8, |text| text.parse().unwrap());
    let (mut random, mut total) = (Rng::with_seed(1), [0; 3]);
    for (n, k) in coupled(4..=most) {
        let code = unpadded(Kind::Coupled, n, k);
        let mut stripe = Stripe::random(&code, u64::MAX, &mut random);
        check_updates(&mut stripe, &mut random);
        let mut losses = 0;
        for lost in subsets(n, n - k) {
            stripe.check_decode(lost, lost);
            losses += 1;
        }
        let repairs = check_repairs(&stripe);
        println!(
            "{k}+{}: {losses} patterns of losses, {repairs} sets of helpers",
            n - k
        );
        total = [total[0] + 1, total[1] + losses, total[2] + repairs];
    }
    let [codes, losses, repairs] = total;
    println!("{codes} geometries: {losses} patterns of losses, {repairs} sets of helpers");
    assert!(codes > 0, "the coupled code has at least 4 columns");
}

#[test]
fn no_other_geometry_is_offered() {
    let all = (0..=33).flat_map(|n| (0..=n).map(move |k| (n, k)));
    let offered = all.filter(|&(n, k)| Code::new(Kind::Coupled, n, k, 1 << 20).is_ok());
    assert!(offered.eq(coupled(4..=12)));
}

#[test]
fn spare_shares_are_not_read() {
    let code = unpadded(Kind::Coupled, 7, 3);
    let mut stripe = Stripe::random(&code, u64::MAX, &mut Rng::with_seed(2));
    // Column 6 is repaired from its partner, 5, and the first three.
    stripe.parity[3].fill(0);
    stripe.data[4].fill(0);
    stripe.check_repair_from(6, 0b111111).unwrap();
}
