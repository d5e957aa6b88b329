//! A stripe in memory, kept as a pool would keep it.

use std::ops::RangeInclusive;

use fastrand::Rng;
use mubfs_code::{Code, CodeError, ColumnRef, Kind};

/// The smallest code whose symbols need no padding.
pub fn unpadded(kind: Kind, n: usize, k: usize) -> Code {
    Code::new(kind, n, k, 16 * k * Code::planes_of(kind, n)).unwrap()
}

/// Every `(n, k)` of the coupled code with these numbers of columns.
pub fn coupled(columns: RangeInclusive<usize>) -> impl Iterator<Item = (usize, usize)> {
    columns.flat_map(|n| (2..=n - 2).map(move |k| (n, k)))
}

pub fn random_bytes(random: &mut Rng, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    random.fill(&mut bytes);
    bytes
}

pub fn members(set: u64) -> impl Iterator<Item = usize> {
    (0..64).filter(move |index| set >> index & 1 == 1)
}

/// Every set of `size` columns out of `columns`.
pub fn subsets(columns: usize, size: usize) -> impl Iterator<Item = u64> {
    (0..1u64 << columns).filter(move |set| set.count_ones() as usize == size)
}

pub fn add(target: &mut [u8], source: &[u8]) {
    target
        .iter_mut()
        .zip(source)
        .for_each(|(target, source)| *target ^= source);
}

fn size_bytes<'a>(columns: impl Iterator<Item = &'a ColumnRef<'a>>) -> usize {
    columns
        .map(|column| column.data.len() + column.parity.len())
        .sum()
}

pub struct Stripe<'a> {
    pub code: &'a Code,
    pub data: Vec<Vec<u8>>,
    pub parity: Vec<Vec<u8>>,
}

impl<'a> Stripe<'a> {
    pub fn encode(code: &'a Code, data: Vec<Vec<u8>>) -> Stripe<'a> {
        let mut parity = vec![vec![0xa5; code.parity_bytes()]; code.columns()];
        let blocks: Vec<&[u8]> = data.iter().map(Vec::as_slice).collect();
        code.encode(
            &blocks,
            &mut parity.iter_mut().map(Vec::as_mut_slice).collect::<Vec<_>>(),
        );
        Stripe { code, data, parity }
    }

    pub fn random(code: &'a Code, bearing: u64, random: &mut Rng) -> Stripe<'a> {
        let block = |column: usize| {
            random_bytes(
                random,
                code.block_bytes() * (bearing >> column & 1) as usize,
            )
        };
        Stripe::encode(code, (0..code.columns()).map(block).collect())
    }

    pub fn column(&self, index: usize) -> ColumnRef<'_> {
        ColumnRef {
            data: &self.data[index],
            parity: &self.parity[index],
        }
    }

    /// Decodes the wanted columns, and returns the bytes that the survivors gave.
    pub fn check_decode(&self, lost: u64, wanted: u64) -> usize {
        let code = self.code;
        let survivor = |index: usize| (lost >> index & 1 == 0).then(|| self.column(index));
        let columns: Vec<_> = (0..code.columns()).map(survivor).collect();
        let mut blocks: Vec<_> = members(wanted)
            .map(|index| (index, vec![0xa5; code.block_bytes()]))
            .collect();
        let mut wanted: Vec<_> = blocks
            .iter_mut()
            .rev()
            .map(|(index, block)| (*index, &mut block[..]))
            .collect();
        code.decode(&columns, &mut wanted).unwrap();
        for (index, mut block) in blocks {
            add(&mut block, &self.data[index]);
            assert!(
                block.iter().all(|&byte| byte == 0),
                "{code:?}: column {index} of lost {lost:b}"
            );
        }
        size_bytes(columns.iter().flatten())
    }

    /// The given planes of a column's data and of its parity, packed.
    pub fn planes(&self, column: usize, (data, parity): (u64, u64)) -> (Vec<u8>, Vec<u8>) {
        let pack = |buffer: &[u8], planes: u64| -> Vec<u8> {
            let length = buffer.len() / self.code.planes();
            let planes = members(planes).map(|plane| &buffer[plane * length..][..length]);
            planes.collect::<Vec<_>>().concat()
        };
        (
            pack(&self.data[column], data),
            pack(&self.parity[column], parity),
        )
    }

    /// Repairs a column from halves of the first helpers, and returns the bytes that took.
    pub fn check_repair(&self, lost: usize) -> usize {
        let helpers = self.code.choose_helpers(lost, 0..self.code.columns());
        self.check_repair_from(lost, helpers.unwrap()).unwrap()
    }

    /// Returns the bytes that the helpers gave, unless the code refuses them.
    pub fn check_repair_from(&self, lost: usize, helpers: u64) -> Result<usize, CodeError> {
        let code = self.code;
        let planes = code.repair_planes(lost).unwrap();
        let half =
            |index| (helpers >> index & 1 == 1).then(|| self.planes(index, (planes, planes)));
        let halves: Vec<_> = (0..code.columns()).map(half).collect();
        let shares: Vec<_> = (halves.iter())
            .map(|half| {
                half.as_ref()
                    .map(|(data, parity)| ColumnRef { data, parity })
            })
            .collect();
        let (mut data, mut parity) = (
            vec![0xa5; self.data[lost].len()],
            vec![0xa5; code.parity_bytes()],
        );
        code.repair_from(lost, &shares, &mut data, &mut parity)?;
        assert!(
            data == self.data[lost] && parity == self.parity[lost],
            "{code:?}: column {lost} from {helpers:b}"
        );
        Ok(size_bytes(shares.iter().flatten()))
    }

    /// Changes some planes of a column in place, and returns the bytes shipped to other columns.
    pub fn update(&mut self, from: usize, planes: u64, random: &mut Rng) -> usize {
        let code = self.code;
        let difference = random_bytes(random, planes.count_ones() as usize * code.plane_bytes());
        for (plane, bytes) in members(planes).zip(difference.chunks(code.plane_bytes())) {
            add(&mut self.data[from][plane * code.plane_bytes()..], bytes);
        }
        let mut shipped_bytes = 0;
        for (to, parity) in self.parity.iter_mut().enumerate() {
            let mut frame = vec![7; 3];
            let mask = code.intermediates(from, to, planes, &difference, &mut frame);
            let (header, payload) = frame.split_at(3);
            assert_eq!(header, [7; 3]);
            assert_eq!(code.payload_bytes(from, to, mask), Some(payload.len()));
            let before = parity.clone();
            code.fold(from, to, mask, payload, parity);
            for plane in members(code.all_planes() & !code.folded_planes(from, to, mask)) {
                let bytes =
                    plane * code.plane_parity_bytes()..(plane + 1) * code.plane_parity_bytes();
                assert_eq!(before[bytes.clone()], parity[bytes]);
            }
            shipped_bytes += if from == to { 0 } else { payload.len() };
        }
        shipped_bytes
    }
}
