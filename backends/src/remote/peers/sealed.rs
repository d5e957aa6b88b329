//! What peers say to each other. Each message is a `u32` length, a borsh value and a digest.
//!
//! A rebuild writes what it computes from its helpers' answers, and nothing checks that afterwards. So the digest
//! covers the whole way between two servers, and the message's place in the stream.

use std::io::{self, ErrorKind, Read, Write};
use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};

use crate::error::Result;
use crate::forward::{Parcel, ParcelDigest};
use crate::remote::wire::violation;
use crate::{Column, Pages, TxnId};

/// The most that a message between peers may hold.
pub(super) const MAX_SEALED_BYTES: usize = 16 << 20;
const LENGTH_BYTES: usize = 4;
const SEAL_BYTES: usize = 16;
/// The arrival of this much of one message counts as motion. A message that has lost bytes is slowly filled up
/// with the heartbeats that follow it, and those must not count.
const MOTION_BYTES: usize = 4 << 10;

/// A method of `Peer`.
#[derive(BorshSerialize, BorshDeserialize)]
pub(in crate::remote) enum Ask {
    Heartbeat,
    Deliver(ParcelDigest, Arc<Parcel>),
    Read(TxnId, Vec<crate::Read>),
    RepairShares(TxnId, Column, Vec<crate::Read>),
}

#[derive(BorshSerialize, BorshDeserialize)]
pub(in crate::remote) enum Tell {
    /// Its number changes while a call of this visitor arrives, or is read from the disk.
    Heartbeat(u64),
    /// Answers the oldest unanswered call. The answer to a delivery has no pages.
    Answer(Result<Pages>),
    /// Why the door ends the visit.
    Farewell(String),
}

/// One direction of a link.
pub(in crate::remote) struct Sealed<S> {
    stream: S,
    messages: u64,
}

impl<S> Sealed<S> {
    pub fn new(stream: S) -> Sealed<S> {
        Sealed {
            stream,
            messages: 0,
        }
    }

    fn next_seal(&mut self, body: &[u8]) -> [u8; SEAL_BYTES] {
        self.messages += 1;
        let (mut hasher, mut seal) = (blake3::Hasher::new(), [0; SEAL_BYTES]);
        hasher.update(body).update(&self.messages.to_le_bytes());
        hasher.finalize_xof().fill(&mut seal);
        seal
    }
}

impl<S: Write> Sealed<S> {
    pub fn send(&mut self, message: &impl BorshSerialize) -> io::Result<()> {
        let length = borsh::object_length(message)?;
        if length > MAX_SEALED_BYTES {
            return Err(io::Error::other("a message is too large for a peer"));
        }
        let mut bytes = Vec::with_capacity(LENGTH_BYTES + length + SEAL_BYTES);
        (length as u32, message).serialize(&mut bytes)?;
        let seal = self.next_seal(&bytes[LENGTH_BYTES..]);
        bytes.extend(seal);
        self.stream.write_all(&bytes)
    }
}

impl<S: Read> Sealed<S> {
    /// Calls `moved` again and again while a large message arrives.
    pub fn receive<T: BorshDeserialize>(&mut self, moved: impl Fn()) -> io::Result<T> {
        let length = u32::from_le_bytes(self.read_array()?) as usize;
        if length > MAX_SEALED_BYTES {
            return Err(garbled());
        }
        let mut body = Vec::new();
        while body.len() < length {
            let start = body.len();
            body.resize(length.min(start + MOTION_BYTES), 0);
            self.stream.read_exact(&mut body[start..])?;
            if body.len() - start == MOTION_BYTES {
                moved();
            }
        }
        if self.read_array()? != self.next_seal(&body) {
            return Err(garbled());
        }
        borsh::from_slice(&body).map_err(violation)
    }

    fn read_array<const N: usize>(&mut self) -> io::Result<[u8; N]> {
        let mut bytes = [0; N];
        self.stream.read_exact(&mut bytes).map(|()| bytes)
    }
}

fn garbled() -> io::Error {
    io::Error::new(ErrorKind::InvalidData, "a message changed on its way")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn received(stream: &[u8]) -> Vec<u64> {
        let mut input = Sealed::new(stream);
        std::iter::from_fn(|| input.receive(|| ()).ok()).collect()
    }

    #[test]
    fn no_changed_lost_or_repeated_message_is_taken() {
        let mut output = Sealed::new(Vec::new());
        (0..3u64).for_each(|number| output.send(&number).unwrap());
        let (stream, each) = (&output.stream, output.stream.len() / 3);
        assert_eq!(received(stream), [0, 1, 2]);
        for place in each..2 * each {
            let mut changed = stream.clone();
            changed[place] ^= 1;
            assert_eq!(received(&changed), [0]);
        }
        let (first, last) = (&stream[..each], &stream[2 * each..]);
        assert_eq!(received(&[first, last].concat()), [0]);
        assert_eq!(received(&[first, first].concat()), [0]);
    }
}
