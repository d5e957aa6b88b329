use super::*;
use crate::index::SharedBytes;
use crate::pool::layout::DataColumns;

const GROUP_STRIPES: u8 = 16;
const FULL: FreeSpace = FreeSpace::none(DataColumns(0b111111));

/// In one case of `rarity`, each kind of space is free.
fn random_state(rng: &mut fastrand::Rng, rarity: u8) -> FreeSpace {
    let mut some = |most: u8| u8::from(rng.u8(..rarity) == 0) * rng.u8(1..=most);
    let longest_gap = some(63);
    FreeSpace {
        data_columns: DataColumns(0b111111 >> some(2)),
        fresh_stripes: some(2) * GROUP_STRIPES / 2,
        longest_gap,
        blocks: some(9).into(),
        gap_pages: 3 * u32::from(longest_gap),
    }
}

/// Checks each answer against a search of `plain`, the state of every group in order.
fn check(map: &FreeSpaceMap, plain: &[Option<FreeSpace>], at: usize, pages: u8) {
    let (id, groups) = (|own: usize| GroupId(own as u64), 0..plain.len());
    let having = |test: &dyn Fn(FreeSpace) -> bool| {
        let found = groups.clone().filter(|own| plain[*own].is_some_and(test));
        Vec::from_iter(found.map(id))
    };
    let from_at =
        |found: Vec<GroupId>| Vec::from_iter(found.into_iter().filter(|own| *own >= id(at)));
    assert!(groups.clone().all(|own| map.get(id(own)) == plain[own]));
    let fresh = Vec::from_iter(map.with_fresh_stripes());
    assert_eq!(fresh, having(&|own| own.fresh_stripes > 0));
    let empty = having(&|own| own.fresh_stripes == GROUP_STRIPES);
    let empty_below = empty.into_iter().rfind(|own| *own < id(at));
    assert_eq!(map.empty_below(id(at)).map(|found| found.0), empty_below);
    assert_eq!(
        map.with_block(),
        having(&|own| own.blocks > 0).first().copied()
    );
    let fitting = having(&|own| own.longest_gap >= pages).into_iter();
    let tightest = fitting.min_by_key(|own| map.get(*own).unwrap().longest_gap);
    assert_eq!(map.with_gap(pages.into()), tightest);
    let with_gaps = from_at(having(&|own| own.gap_pages > 0));
    assert_eq!(map.first_with_gap(id(at)), with_gaps.first().copied());
    let later = from_at(having(&|_| true));
    assert_eq!(Vec::from_iter(map.ids(id(at)..GroupId(u64::MAX))), later);
    assert_eq!(
        map.ids(id(0)..id(at)).count() + later.len(),
        map.count() as usize
    );
    assert!(map.most_from(id(at)) >= later.len() as u64);
    let vacant = (0..).filter(|own| plain.get(*own).is_none_or(Option::is_none));
    assert_eq!(map.vacant(5), Vec::from_iter(vacant.take(5).map(id)));
    let around = map.unused().into_iter().find(|own| own.contains(&id(at)));
    assert_eq!(
        around,
        plain[at].is_none().then(|| map.unused_around(id(at)))
    );
    let sum = |part: fn(&FreeSpace) -> u64| plain.iter().flatten().map(part).sum::<u64>();
    assert_eq!(map.totals.whole_blocks, sum(|own| own.whole_blocks()));
    assert_eq!(map.totals.gap_pages, sum(|own| own.gap_pages.into()));
    assert_eq!(
        map.total_width(),
        sum(|own| own.data_columns.width() as u64)
    );
}

#[test]
fn every_answer_is_that_of_a_plain_search() {
    for (seed, rarity) in [(1, 1), (2, 4), (3, 200)] {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut map = FreeSpaceMap::new(GROUP_STRIPES.into());
        let mut plain = vec![None; 3 * REGION_GROUPS];
        for step in 0..12_000 {
            let (group, is_filling) = (rng.usize(..plain.len()), step < 6_000);
            plain[group] = is_filling.then(|| random_state(&mut rng, rarity));
            match plain[group] {
                Some(free) => map.set(GroupId(group as u64), free),
                None => map.remove(GroupId(group as u64)),
            }
            if step % 20 == 0 {
                check(&map, &plain, rng.usize(..plain.len()), rng.u8(1..=64));
            }
        }
    }
}

#[test]
fn full_groups_take_under_two_bytes_each_and_no_search_visits_them() {
    let (mut map, groups) = (FreeSpaceMap::new(GROUP_STRIPES.into()), 100_000);
    (0..groups).for_each(|group| map.set(GroupId(group), FULL));
    let regions = map.regions.values().map(|own| own.region().memory_bytes());
    assert!(regions.sum::<usize>() < 2 * groups as usize);
    assert_eq!((map.offered.entries(), map.vacant.len()), (0, 1));
}

#[test]
fn a_restored_map_is_the_same_and_leaves_its_regions_in_their_notes() {
    let (mut rng, stripes) = (fastrand::Rng::with_seed(4), GROUP_STRIPES.into());
    let (mut map, mut restoring) = (FreeSpaceMap::new(stripes), FreeSpaceMap::restoring());
    for group in (0..3 * REGION_GROUPS as u64).filter(|own| !(300..310).contains(own)) {
        map.set(GroupId(group), random_state(&mut rng, 4));
    }
    let mut notes = Vec::new();
    for (number, held) in &map.regions {
        let saved = FreeSpaceMap::save(held.region(), stripes).unwrap();
        let bytes = borsh::to_vec(&(saved, 7u8)).unwrap();
        let cut = SharedBytes::of(&bytes[..bytes.len() - 2]);
        assert!(FreeSpaceMap::restoring().add(*number, &cut).is_none());
        let note = SharedBytes::of(&bytes);
        assert_eq!(restoring.add(*number, &note), Some(&[7][..]));
        notes.push(note);
    }
    let restored = restoring.finish(stripes);
    for (held, note) in restored.regions.values().zip(&notes) {
        assert!(held.region.get().is_none());
        assert!(note.as_ptr_range().contains(&held.packed.0.as_ptr()));
    }
    assert!(restored.agrees_with(&map));
}

#[test]
fn the_regions_with_an_offer_are_those_of_a_plain_set_at_one_entry_for_each_64() {
    let (mut rng, offer) = (fastrand::Rng::with_seed(5), Offer::LongestGap(3));
    let (mut offered, mut plain) = (Offered::default(), std::collections::BTreeSet::new());
    for step in 0..2000 {
        let (region, first) = (rng.u64(..256), rng.u64(..256));
        match rng.u32(..1500) > step {
            true => _ = (offered.insert(offer, region), plain.insert(region)),
            false => _ = (offered.remove(offer, region), plain.remove(&region)),
        }
        let range = first..=first + rng.u64(..150);
        let expected = plain.range(range.clone()).rev().copied();
        assert!(offered.regions(offer, range).rev().eq(expected));
        assert!(offered.entries() <= 4);
    }
    let (kinds, longest_gaps) = (0, 1 << 3);
    let listed = plain.iter().map(|own| {
        (
            *own,
            Offers {
                kinds,
                longest_gaps,
            },
        )
    });
    assert!(Offered::of(&Vec::from_iter(listed)) == offered);
    plain.iter().for_each(|own| offered.remove(offer, *own));
    assert!(offered.first_from(Offer::FreshStripe).is_none());
}
