//! What a user opens a pool with: a passphrase, or the contents of a key file.

use std::fmt;
use std::io::{self, Read};

use borsh::{BorshDeserialize, BorshSerialize};
use zeroize::Zeroizing;

use crate::KeyError;
use crate::error::Result;

/// Where a secret comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub enum SecretKind {
    /// A file, of which every byte counts.
    KeyFile,
    /// A line that a person types.
    Passphrase,
}

impl SecretKind {
    const fn most_bytes(self) -> usize {
        match self {
            SecretKind::KeyFile => 1 << 20,
            SecretKind::Passphrase => 512,
        }
    }
}

/// A passphrase, or the contents of a key file.
#[derive(PartialEq, Eq)]
pub struct Secret {
    kind: SecretKind,
    bytes: Zeroizing<Vec<u8>>,
}

impl Secret {
    /// Reads a key file to its end, or a passphrase to the end of its line. `source` must have no buffer,
    /// which would keep a copy.
    pub fn read(kind: SecretKind, mut source: impl Read) -> io::Result<Secret> {
        // The buffer never grows, since that would leave a copy too. It has room for a line's end, and for
        // one byte that shows a secret to be too long.
        let (mut bytes, mut length) = (Zeroizing::new(vec![0; kind.most_bytes() + 2]), 0);
        let is_line = kind == SecretKind::Passphrase;
        while length < bytes.len() && !(is_line && bytes[..length].ends_with(b"\n")) {
            match source.read(&mut bytes[length..]) {
                Ok(0) => break,
                Ok(count) => length += count,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        let contents = as_kind(&bytes[..length], kind);
        if contents.len() > kind.most_bytes() {
            let limit = kind.most_bytes();
            return Err(io::Error::other(format!("it is longer than {limit} bytes")));
        }
        let bytes = Zeroizing::new(contents.to_vec());
        Ok(Secret { kind, bytes })
    }

    /// Where it comes from.
    pub fn kind(&self) -> SecretKind {
        self.kind
    }

    /// Fails if it is too short for a new slot.
    pub fn check_fit(&self) -> Result<()> {
        match (self.kind, self.bytes.len()) {
            (SecretKind::Passphrase, ..8) => {
                Err(KeyError::Unfit("a passphrase needs at least 8 bytes"))
            }
            (SecretKind::KeyFile, ..32) => Err(KeyError::Unfit(
                "a key file needs at least 32 bytes, which should be random",
            )),
            _ => Ok(()),
        }
    }

    /// What is tried on a slot of `kind`. So a file that holds a passphrase opens that passphrase's slot.
    pub(crate) fn bytes_for(&self, kind: SecretKind) -> &[u8] {
        as_kind(&self.bytes, kind)
    }
}

fn as_kind(bytes: &[u8], kind: SecretKind) -> &[u8] {
    match kind {
        SecretKind::Passphrase => bytes.strip_suffix(b"\n").unwrap_or(bytes),
        SecretKind::KeyFile => bytes,
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "Secret({:?})", self.kind)
    }
}

#[cfg(test)]
mod tests {
    use super::SecretKind::{KeyFile, Passphrase};
    use super::*;

    #[test]
    fn a_secret_is_taken_up_to_its_limit_and_an_endless_one_is_refused() {
        for kind in [KeyFile, Passphrase] {
            let read = |count| Secret::read(kind, io::repeat(b'x').take(count));
            let most = kind.most_bytes();
            assert_eq!(read(most as u64).unwrap().bytes.len(), most);
            assert!(read(most as u64 + 1).is_err() && read(u64::MAX).is_err());
        }
    }

    #[test]
    fn only_a_passphrase_loses_the_end_of_its_line() {
        let read = |kind| Secret::read(kind, &b"a line\n"[..]).unwrap();
        assert_eq!(read(Passphrase).bytes_for(Passphrase), b"a line");
        assert_eq!(read(KeyFile).bytes_for(Passphrase), b"a line");
        assert_eq!(read(KeyFile).bytes_for(KeyFile), b"a line\n");
    }
}
