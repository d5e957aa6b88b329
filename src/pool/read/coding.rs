//! The seam between the pages that the pool's user sees and those that are stored.
//!
//! Only a view's result and the staged pages are in clear. Everything else is as the backends have it: old
//! pages, differences, parity, and the recent pages, whose digests the backends are sent.

use mubfs_crypto::{KeyError, PageCipher, PagePlace};

use crate::pool::error::Result;
use crate::pool::layout::{PageAddress, Stripe};

pub(in crate::pool) enum PageCoding {
    Plain,
    Encrypted(PageCipher),
    /// Encrypted, and opened without the key.
    Locked,
}

fn place(stripe: &Stripe, address: PageAddress) -> PagePlace {
    PagePlace {
        address: address.0,
        allocation: stripe.reference.allocation.0,
    }
}

impl PageCoding {
    /// Call this before any page is encoded or decoded.
    pub fn check_unlocked(&self) -> Result<()> {
        match self {
            PageCoding::Locked => Err(KeyError::Needed.into()),
            _ => Ok(()),
        }
    }

    pub fn is_plain(&self) -> bool {
        matches!(self, PageCoding::Plain)
    }

    fn cipher(&self) -> Option<&PageCipher> {
        match self {
            PageCoding::Plain => None,
            PageCoding::Encrypted(cipher) => Some(cipher),
            PageCoding::Locked => unreachable!("a page of a locked pool is being read or written"),
        }
    }

    /// Gives `page` the form in which it is stored at `address`, which lies in `stripe`.
    pub fn encode(&self, stripe: &Stripe, address: PageAddress, page: &mut [u8]) {
        if let Some(cipher) = self.cipher() {
            cipher.encrypt(place(stripe, address), page);
        }
    }

    /// The reverse of `encode`.
    pub fn decode(&self, stripe: &Stripe, address: PageAddress, page: &mut [u8]) {
        if let Some(cipher) = self.cipher() {
            cipher.decrypt(place(stripe, address), page);
        }
    }
}
