//! Reads that bring back only the pages which the caller has guessed wrongly.

use borsh::{BorshDeserialize, BorshSerialize};

use crate::{PAGE_BYTES, Pages, Read, StripeRef};

/// What the caller believes some pages of a block to hold.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, BorshSerialize, BorshDeserialize)]
pub struct Guess {
    /// The stripe.
    pub stripe: StripeRef,
    /// A mask of the block's pages.
    pub pages: u64,
    digest: [u8; 16],
}

impl Guess {
    /// The guess that `pages` hold `bytes`, back to back.
    pub fn new(stripe: StripeRef, pages: u64, bytes: &[u8]) -> Guess {
        Guess {
            stripe,
            pages,
            digest: digest(bytes),
        }
    }

    /// The read that would fetch these pages.
    pub fn read(&self) -> Read {
        Read {
            stripe: self.stripe,
            data: self.pages,
            parity: 0,
        }
    }
}

fn digest(bytes: &[u8]) -> [u8; 16] {
    let mut digest = [0; 16];
    digest.copy_from_slice(&blake3::hash(bytes).as_bytes()[..16]);
    digest
}

/// The answer to `Backend::check_guesses`.
#[doc(hidden)]
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct Checked {
    /// For each guess, whether the pages are intact and hold what it says.
    pub is_right: Vec<bool>,
    /// The answer to the guesses' reads, without the bytes of those that are right.
    pub pages: Pages,
}

impl Checked {
    /// Compares `guesses` with `pages`, which this process has just read for them.
    pub(crate) fn compare(guesses: &[Guess], mut pages: Pages) -> Checked {
        let (mut is_right, mut start, mut kept) = (Vec::new(), 0, 0);
        for (number, guess) in (0..).zip(guesses) {
            let range = start..start + guess.pages.count_ones() as usize * PAGE_BYTES;
            start = range.end;
            let damage = pages.damaged.binary_search_by_key(&number, |own| own.0);
            let agrees = damage.is_err() && digest(&pages.data[range.clone()]) == guess.digest;
            if !agrees {
                pages.data.copy_within(range.clone(), kept);
                kept += range.len();
            }
            is_right.push(agrees);
        }
        pages.data.truncate(kept);
        Checked { is_right, pages }
    }
}
