//! The keys and ciphers of an encrypted pool. `docs/format-encryption.md` gives their bytes.
//!
//! A user's [`Secret`] opens one of the [`KeySlots`], which yields the pool's [`MasterKey`]. The keys of the
//! [`PageCipher`] and the [`RecordCipher`] are derived from that. Every type here wipes its keys when it is
//! dropped, and none prints them.

mod error;
mod master;
mod pages;
mod records;
mod secret;
mod slots;
mod stretch;
#[cfg(test)]
mod vectors;

pub use self::error::KeyError;
pub use self::master::MasterKey;
pub use self::pages::{PageCipher, PagePlace};
pub use self::records::{RecordCipher, TAG_BYTES};
pub use self::secret::{Secret, SecretKind};
pub use self::slots::{KeySlots, Keyring, MAX_SLOTS, SlotNumber};

/// Runs `work`, and then wipes the stack that it has used, where copies of keys would otherwise stay.
fn wiping_stack<T>(work: impl FnOnce() -> T) -> T {
    #[inline(never)]
    fn run<T>(work: impl FnOnce() -> T) -> T {
        work()
    }
    let outcome = run(work);
    zeroize::zeroize_stack::<{ 64 << 10 }>();
    outcome
}
