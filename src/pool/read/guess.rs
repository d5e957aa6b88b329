//! Asking a backend for pages of which some may be at hand already.
//!
//! The backend reads and verifies them all, and compares a digest. Only what differs comes back. So a page
//! that is out of date here costs a fetch, and can never enter a difference.

use mubfs_backends::{
    Backend, BackendError, Checked, Guess, Omitted, PAGE_BYTES, Pages, Read, TxnId, bits,
};

use crate::pool::layout::Page;
use crate::pool::members::Answer;

/// The pages of one read that are at hand, ascending by their place in the block.
pub(super) type GuessedPages = Vec<(usize, Page)>;

/// What `Backend::read` would answer, and the bytes that were really fetched.
pub(super) fn read_unless_known(
    backend: &dyn Backend,
    at: TxnId,
    reads: &[Read],
    known: &[GuessedPages],
) -> Answer<(Pages, usize)> {
    let guess = |(read, known): (&Read, &GuessedPages)| {
        Guess::new(read, known.iter().map(|(place, page)| (*place, &page[..])))
    };
    let guesses = Vec::from_iter(reads.iter().zip(known).map(guess));
    let Checked { omitted, mut pages } = backend.check_guesses(at, &guesses)?;
    let fetched_bytes = pages.data.len();
    if omitted.iter().any(|own| own.known | own.zeros != 0) {
        let invalid = || BackendError::Invalid("it answered a read wrongly".to_owned());
        pages.data = fill_in(reads, known, &omitted, &pages.data).ok_or_else(invalid)?;
    }
    Ok((pages, fetched_bytes))
}

/// The bytes of all `reads`. `None` if the answer does not fit them.
fn fill_in(
    reads: &[Read],
    known: &[GuessedPages],
    omitted: &[Omitted],
    mut rest: &[u8],
) -> Option<Vec<u8>> {
    let mut data = Vec::with_capacity(rest.len());
    for (number, (read, known)) in reads.iter().zip(known).enumerate() {
        let omitted = omitted.get(number)?;
        for page in bits(read.data) {
            data.extend_from_slice(if omitted.zeros >> page & 1 == 1 {
                &[0; PAGE_BYTES]
            } else if omitted.known >> page & 1 == 1 {
                &*known.iter().find(|(place, _)| *place == page)?.1
            } else {
                rest.split_off(..PAGE_BYTES)?
            });
        }
    }
    rest.is_empty().then_some(data)
}
