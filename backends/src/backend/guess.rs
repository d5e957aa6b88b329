//! Reads whose answers leave out the pages that the caller already has, and those that hold only zeros.

use borsh::{BorshDeserialize, BorshSerialize};

use crate::{PAGE_BYTES, Pages, Read, StripeRef, bits};

/// A read of some pages of a block, with what the caller believes part of them to hold.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, BorshSerialize, BorshDeserialize)]
pub struct Guess {
    stripe: StripeRef,
    /// Masks of the pages that are wanted, and of those that the digest covers.
    wanted: u64,
    known: u64,
    digest: [u8; 16],
}

impl Guess {
    /// A read of the data that `read` names. `known` has some of those pages, ascending by their place.
    pub fn new<'a>(read: &Read, known: impl Iterator<Item = (usize, &'a [u8])> + Clone) -> Guess {
        Guess {
            stripe: read.stripe,
            wanted: read.data,
            known: known.clone().fold(0, |mask, (page, _)| mask | 1 << page),
            digest: digest(known.map(|(_, bytes)| bytes)),
        }
    }

    /// The read that would fetch all the wanted pages.
    pub fn read(&self) -> Read {
        Read {
            stripe: self.stripe,
            data: self.wanted,
            parity: 0,
        }
    }

    /// Says which of the wanted pages need not be sent. `bytes` holds them all.
    fn judge(&self, bytes: &[u8]) -> Omitted {
        let pages = || bits(self.wanted).zip(bytes.as_chunks::<PAGE_BYTES>().0);
        let known = pages().filter(|(page, _)| self.known >> page & 1 == 1);
        let is_right = digest(known.map(|(_, bytes)| &bytes[..])) == self.digest;
        let zeros = pages().filter(|(_, bytes)| **bytes == [0; PAGE_BYTES]);
        Omitted {
            known: if is_right { self.known } else { 0 },
            zeros: zeros.fold(0, |mask, (page, _)| mask | 1 << page),
        }
    }
}

fn digest<'a>(pages: impl Iterator<Item = &'a [u8]>) -> [u8; 16] {
    let mut hasher = blake3::Hasher::new();
    pages.for_each(|page| _ = hasher.update(page));
    let mut digest = [0; 16];
    digest.copy_from_slice(&hasher.finalize().as_bytes()[..16]);
    digest
}

/// The pages of one `Guess` that its answer leaves out, as masks. A page may be in both.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, Default, BorshSerialize, BorshDeserialize)]
pub struct Omitted {
    /// Those that are as the caller believes.
    pub known: u64,
    /// Those that hold only zeros.
    pub zeros: u64,
}

/// The answer to `Backend::check_guesses`.
#[doc(hidden)]
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct Checked {
    /// One for each guess.
    pub omitted: Vec<Omitted>,
    /// The answer to the guesses' reads, without the bytes of the omitted pages. Damage is reported for
    /// omitted pages too.
    pub pages: Pages,
}

impl Checked {
    /// The answer that leaves nothing out of `pages`, which were read for `guesses`.
    pub(crate) fn in_full(guesses: &[Guess], pages: Pages) -> Checked {
        let omitted = vec![Omitted::default(); guesses.len()];
        Checked { omitted, pages }
    }

    /// Compares `guesses` with `pages`, which this process has just read for them.
    pub(crate) fn compare(guesses: &[Guess], mut pages: Pages) -> Checked {
        let (mut omitted, mut next, mut kept) = (Vec::new(), 0, 0);
        for guess in guesses {
            let length = guess.wanted.count_ones() as usize * PAGE_BYTES;
            let own = guess.judge(&pages.data[next..][..length]);
            for page in bits(guess.wanted) {
                if (own.known | own.zeros) >> page & 1 == 0 {
                    if kept != next {
                        pages.data.copy_within(next..next + PAGE_BYTES, kept);
                    }
                    kept += PAGE_BYTES;
                }
                next += PAGE_BYTES;
            }
            omitted.push(own);
        }
        pages.data.truncate(kept);
        Checked { omitted, pages }
    }
}
