//! A recipe yields the wanted planes, and fetches nothing that it can do without.

use fastrand::Rng;
use mubfs_code::{Code, ColumnRef, Kind, Recipe, Wanted};

use crate::stripe::{Stripe, coupled, members, unpadded};

/// Whether the recipe gives the planes that `right` has, when its sources come from `source`.
fn yields(recipe: &Recipe, wanted: &Wanted, source: &Stripe, right: &Stripe) -> bool {
    let code = right.code;
    let fetch = |column| source.planes(column, recipe.sources(column));
    let fetched: Vec<_> = (0..code.columns()).map(fetch).collect();
    let fetched: Vec<_> = (fetched.iter())
        .map(|(data, parity)| ColumnRef { data, parity })
        .collect();
    let blocks = recipe.run(&fetched).unwrap();
    let is_right = |column: usize, plane: usize| {
        let bytes = plane * code.plane_bytes()..(plane + 1) * code.plane_bytes();
        match recipe.computed() >> column & 1 {
            1 => blocks[column][bytes.clone()] == right.data[column][bytes],
            _ => recipe.sources(column).0 >> plane & 1 == 1,
        }
    };
    let mut bearing = (0..code.columns()).filter(|column| wanted.bearing >> column & 1 == 1);
    bearing.all(|column| members(wanted.planes[column]).all(|plane| is_right(column, plane)))
}

fn random_wish(code: &Code, random: &mut Rng) -> Wanted {
    let (n, all) = (code.columns(), code.all_planes());
    let count = random.usize(1..=code.parity());
    let absent = random.choose_multiple(0..n, count);
    let present = absent.iter().fold(u64::MAX, |set, c| set & !(1 << c));
    let mut wanted = Wanted::new(vec![0; n], present);
    let others = [0, 0, 1, n][random.usize(..4)];
    let columns = random.choose_multiple(0..n, others);
    for column in columns.into_iter().chain([absent[0]]) {
        let choices = [1 << random.usize(..code.planes()), random.u64(..=all), all];
        wanted.planes[column] = choices[random.usize(..3)];
    }
    wanted.bearing = [u64::MAX, random.u64(..)][random.usize(..2)];
    wanted.run_planes = [1, 1, 2, 64][random.usize(..4)];
    wanted
}

#[test]
fn any_planes_are_computed_from_columns_that_are_present() {
    let base = [(2, 1), (4, 3), (5, 1), (9, 6), (32, 16)].map(|(n, k)| (Kind::Base, n, k));
    let coupled = coupled(4..=8).chain([(9, 6), (12, 9)]);
    let mut random = Rng::with_seed(1);
    for (kind, n, k) in coupled.map(|(n, k)| (Kind::Coupled, n, k)).chain(base) {
        let code = Code::new(kind, n, k, (32 * k - 5) * Code::planes_of(kind, n)).unwrap();
        for _ in 0..if n > 8 { 8 } else { 40 } {
            let wanted = random_wish(&code, &mut random);
            let stripe = Stripe::random(&code, wanted.bearing, &mut random);
            let recipe = code.recipe(&wanted).unwrap();
            let mut absent = members(!wanted.present);
            assert!(absent.all(|column| recipe.sources(column) == (0, 0)));
            assert!(recipe.fetched_bytes() <= k * (code.block_bytes() + code.parity_bytes()));
            assert!(
                yields(&recipe, &wanted, &stripe, &stripe),
                "{code:?}: {wanted:x?}"
            );
        }
    }
}

#[test]
fn every_plane_that_is_fetched_matters() {
    let mut random = Rng::with_seed(2);
    for (n, k) in [(6, 4), (5, 2), (6, 3), (8, 4)] {
        let code = unpadded(Kind::Coupled, n, k);
        let right = Stripe::random(&code, u64::MAX, &mut random);
        let mut source = Stripe::encode(&code, right.data.clone());
        for (lost, plane) in (0..n).flat_map(|c| (0..code.planes()).map(move |p| (c, p))) {
            let mut wanted = Wanted::new(vec![0; n], !(1 << lost));
            wanted.planes[lost] = 1 << plane;
            let recipe = code.recipe(&wanted).unwrap();
            for column in 0..n {
                let (data, parity) = recipe.sources(column);
                let sources = members(data).map(|plane| (true, plane));
                for (is_data, plane) in sources.chain(members(parity).map(|p| (false, p))) {
                    let buffer = match is_data {
                        true => &mut source.data[column],
                        false => &mut source.parity[column],
                    };
                    let length = buffer.len() / code.planes();
                    random.fill(&mut buffer[plane * length..][..length]);
                    assert!(
                        !yields(&recipe, &wanted, &source, &right),
                        "{code:?}: {wanted:x?}"
                    );
                    source.data[column].clone_from(&right.data[column]);
                    source.parity[column].clone_from(&right.parity[column]);
                }
            }
        }
    }
}
