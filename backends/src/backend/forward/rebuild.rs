//! The target's part of a rebuild: from an order to its own columns.

use std::borrow::Cow;

use mubfs_code::{Code, ColumnRef};

use super::{Fetched, Helper, Later, RebuildOrder, Rebuilt, RepairMethod, Station};
use crate::error::{Result, require};
use crate::{Column, ColumnBatch, ColumnHead, Geometry, Holds, Pages, Purpose, Read, bits};

/// The most that the stripes of one order may hold, in all their columns.
const MAX_ORDER_BYTES: usize = 16 << 20;

impl RepairMethod {
    /// The bytes of data and of parity that one helper hands over for one stripe.
    pub fn lengths(self, code: &Code, bears_data: bool) -> [usize; 2] {
        let [data, parity] = [
            code.block_bytes() * usize::from(bears_data),
            code.parity_bytes(),
        ];
        match self {
            RepairMethod::Copy | RepairMethod::Decode => [data, parity],
            RepairMethod::Shares => [data / 2, parity / 2],
            RepairMethod::Encode => [data, 0],
        }
    }
}

impl RebuildOrder {
    /// The most stripes that one order may name.
    pub fn most_stripes(code: &Code) -> usize {
        (MAX_ORDER_BYTES / (code.columns() * (code.block_bytes() + code.parity_bytes()))).max(1)
    }

    fn bears_data(&self, column: Column) -> bool {
        self.data_columns >> column.0 & 1 == 1
    }

    /// What the helper that has `column` is asked for.
    pub fn reads(&self, geometry: &Geometry, column: Column) -> Vec<Read> {
        let lengths = (self.method).lengths(geometry.code(), self.bears_data(column));
        let [data, parity] = lengths.map(|bytes| if bytes > 0 { geometry.all_pages() } else { 0 });
        let read = |&stripe| Read {
            stripe,
            data,
            parity,
        };
        self.stripes.iter().map(read).collect()
    }

    fn is_answer(&self, code: &Code, helper: &Helper, pages: &Pages) -> bool {
        let lengths = self.method.lengths(code, self.bears_data(helper.column));
        let places = pages.damaged.iter().map(|(place, _)| *place as usize);
        lengths.map(|bytes| bytes * self.stripes.len()) == [pages.data.len(), pages.parity.len()]
            && (places.chain([self.stripes.len()])).is_sorted_by(|left, right| left < right)
    }

    /// Whether the helpers are those that the method needs for `lost`, and all sizes are right.
    fn suits(&self, code: &Code, lost: Column) -> bool {
        let columns = self.helpers.iter().map(|helper| helper.column.index());
        if columns.clone().any(|column| column >= code.columns()) {
            return false;
        }
        let set = columns.fold(0u64, |set, column| set | 1 << column);
        let are_enough = match self.method {
            RepairMethod::Copy => set == 1 << lost.0,
            RepairMethod::Shares => code.choose_helpers(lost.index(), bits(set)) == Some(set),
            RepairMethod::Decode => self.helpers.len() == code.needed(),
            RepairMethod::Encode => set == self.data_columns && !self.bears_data(lost),
        };
        let is_whole = |helper: &Helper| {
            (helper.supplied.iter()).all(|pages| self.is_answer(code, helper, pages))
        };
        are_enough
            && set.count_ones() as usize == self.helpers.len()
            && self.data_columns >> code.columns() == 0
            && self.stripes.len() <= RebuildOrder::most_stripes(code)
            && self.helpers.iter().all(is_whole)
    }

    /// The block and parity of column `lost` in the stripe at `place`, given an answer of the right length from
    /// each helper. `None` if one of them met damage there.
    pub fn compute(
        &self,
        code: &Code,
        lost: Column,
        answers: &[&Pages],
        place: usize,
    ) -> Option<[Vec<u8>; 2]> {
        let mut known = vec![None; code.columns()];
        for (helper, pages) in self.helpers.iter().zip(answers) {
            let damage = (pages.damaged).binary_search_by_key(&place, |own| own.0 as usize);
            damage.err()?;
            let [data, parity] = self.method.lengths(code, self.bears_data(helper.column));
            known[helper.column.index()] = Some(ColumnRef {
                data: &pages.data[place * data..][..data],
                parity: &pages.parity[place * parity..][..parity],
            });
        }
        let lengths = RepairMethod::Copy.lengths(code, self.bears_data(lost));
        let [mut data, mut parity] = lengths.map(|bytes| vec![0; bytes]);
        match self.method {
            RepairMethod::Copy => {
                return known[lost.index()].map(|own| [own.data, own.parity].map(<[u8]>::to_vec));
            }
            RepairMethod::Shares => {
                (code.repair_from(lost.index(), &known, &mut data, &mut parity)).ok()?
            }
            RepairMethod::Decode | RepairMethod::Encode => {
                for (from, block) in self.blocks(code, &known)? {
                    add_block(code, (from, &block), (lost.index(), &mut parity));
                    if from == lost.index() {
                        data = block.into_owned();
                    }
                }
            }
        }
        Some([data, parity])
    }

    /// The block of each column that bears data. Those that are not `known` are decoded.
    fn blocks<'a>(
        &self,
        code: &Code,
        known: &[Option<ColumnRef<'a>>],
    ) -> Option<Vec<(usize, Cow<'a, [u8]>)>> {
        let block = |column: usize| match known[column] {
            Some(own) => (column, Cow::Borrowed(own.data)),
            None => (column, Cow::Owned(vec![0; code.block_bytes()])),
        };
        let mut blocks = Vec::from_iter(bits(self.data_columns).map(block));
        let unknown = blocks.iter_mut().filter(|own| known[own.0].is_none());
        let mut wanted = Vec::from_iter(unknown.map(|own| (own.0, &mut own.1.to_mut()[..])));
        (wanted.is_empty() || code.decode(known, &mut wanted).is_ok()).then_some(blocks)
    }
}

/// Adds one block's part to one column's parity, as an update of a block of zeros would.
fn add_block(code: &Code, (from, block): (usize, &[u8]), (to, parity): (usize, &mut [u8])) {
    let mut payload = Vec::new();
    let mask = code.intermediates(from, to, code.all_planes(), block, &mut payload);
    code.fold(from, to, mask, &payload, parity);
}

impl Station {
    /// Serves `Forwarder::rebuild`.
    pub fn rebuild(&self, order: &RebuildOrder) -> Result<Rebuilt> {
        let code = self.geometry.code();
        let suits = order.suits(code, self.label.column);
        require(suits, "an order to rebuild is inconsistent")?;
        let asked = Vec::from_iter(order.helpers.iter().map(|own| self.ask_helper(order, own)));
        let (mut answers, mut fetched) = (Vec::new(), Vec::new());
        for (helper, later) in order.helpers.iter().zip(asked) {
            let pages = later.and_then(|wait| wait().ok());
            let pages = pages.filter(|pages| order.is_answer(code, helper, pages));
            fetched.extend(pages.as_ref().map(|pages| Fetched {
                label: helper.label,
                disk_bytes: pages.disk_bytes,
                damaged: pages.damaged.iter().map(|(place, _)| *place).collect(),
            }));
            answers.push(pages);
        }
        let answers = (order.helpers.iter().zip(&answers))
            .map(|(helper, pages)| pages.as_ref().or(helper.supplied.as_ref()));
        let written = match answers.collect::<Option<Vec<_>>>() {
            Some(answers) => self.write_own_columns(order, &answers)?,
            None => Vec::new(),
        };
        Ok(Rebuilt { written, fetched })
    }

    /// Starts to fetch from `helper`, unless its answer was supplied or its link is down.
    fn ask_helper(&self, order: &RebuildOrder, helper: &Helper) -> Option<Later<Pages>> {
        let peer = (self.network.peer(helper.label)).filter(|_| helper.supplied.is_none())?;
        let reads = order.reads(&self.geometry, helper.column);
        Some(match order.method {
            RepairMethod::Shares => peer.repair_shares(order.at, self.label.column, reads),
            _ => peer.read(order.at, reads),
        })
    }

    /// Returns the places of the stripes that were written.
    fn write_own_columns(&self, order: &RebuildOrder, answers: &[&Pages]) -> Result<Vec<u32>> {
        let (code, own) = (self.geometry.code(), self.label.column);
        let holds = match order.bears_data(own) {
            true => Holds::Both,
            false => Holds::Parity,
        };
        let mut batch = ColumnBatch {
            stamp: order.at,
            purpose: Purpose::Repair,
            sync: false,
            columns: Vec::new(),
            data: Vec::new(),
            parity: Vec::new(),
        };
        let mut written = Vec::new();
        for (place, &stripe) in order.stripes.iter().enumerate() {
            if let Some([data, parity]) = order.compute(code, own, answers, place) {
                batch.columns.push(ColumnHead { stripe, holds });
                batch.data.extend(data);
                batch.parity.extend(parity);
                written.push(place as u32);
            }
        }
        self.backend.write_columns(&batch).map(|()| written)
    }
}

#[cfg(test)]
mod tests {
    use mubfs_code::Kind;

    use super::*;
    use crate::{Allocation, LabelId, StripeId, StripeRef, TxnId};

    const LOST: Column = Column(2);

    fn code() -> Code {
        Code::new(Kind::Coupled, 6, 3, 8 * 4096).unwrap()
    }

    fn order(method: RepairMethod, data_columns: u64, helpers: &[u8]) -> RebuildOrder {
        let helper = |column: &u8| Helper {
            label: LabelId(u64::from(*column)),
            column: Column(*column),
            supplied: None,
        };
        let stripe = StripeRef {
            id: StripeId(0),
            allocation: Allocation(1),
        };
        RebuildOrder {
            at: TxnId(1),
            method,
            data_columns,
            stripes: vec![stripe],
            helpers: helpers.iter().map(helper).collect(),
        }
    }

    #[test]
    fn an_order_that_cannot_be_carried_out_is_refused() {
        use RepairMethod::{Copy, Decode, Encode, Shares};
        let suits = |order: &RebuildOrder| order.suits(&code(), LOST);
        for (method, data_columns, helpers, is_sound) in [
            (Copy, 63, &[2][..], true),
            (Copy, 63, &[3], false),
            (Copy, 64, &[2], false),
            (Shares, 63, &[0, 1, 3, 5], true),
            (Shares, 63, &[0, 1, 4, 5], false),
            (Shares, 63, &[0, 1, 2, 3], false),
            (Decode, 63, &[0, 1, 5], true),
            (Decode, 63, &[0, 1, 1], false),
            (Decode, 63, &[0, 1, 200], false),
            (Decode, 63, &[], false),
            (Encode, 0b11, &[0, 1], true),
            (Encode, 0b11, &[0], false),
            (Encode, 0b111, &[0, 1, 2], false),
        ] {
            let order = order(method, data_columns, helpers);
            assert_eq!(suits(&order), is_sound, "{order:?}");
        }
        let mut large = order(Copy, 63, &[2]);
        large.stripes = vec![large.stripes[0]; RebuildOrder::most_stripes(&code()) + 1];
        assert!(!suits(&large));
    }

    #[test]
    fn an_answer_of_the_wrong_shape_is_refused() {
        let mut order = order(RepairMethod::Encode, 1, &[0]);
        for (data_bytes, damaged, is_sound) in [
            (8 * 4096, &[0][..], true),
            (4096, &[], false),
            (8 * 4096, &[1], false),
            (8 * 4096, &[0, 0], false),
        ] {
            order.helpers[0].supplied = Some(Pages {
                data: vec![0; data_bytes],
                damaged: damaged
                    .iter()
                    .map(|own| (*own, Default::default()))
                    .collect(),
                ..Pages::default()
            });
            assert_eq!(order.suits(&code(), LOST), is_sound, "{damaged:?}");
        }
    }
}
