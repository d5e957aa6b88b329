//! The frames that carry a stream's items. Each has a checksum that also covers all frames before it.

use std::io::{self, Read};

use borsh::{BorshDeserialize, BorshSerialize};
use crc_fast::{CrcAlgorithm, Digest};

use super::error::{BackupError, Doing, Result};
use super::items::Item;

const MAGIC: &[u8; 8] = b"MUBFSEND";
pub(super) const VERSION: u32 = 1;
/// The most bytes of a file in one frame.
pub(super) const DATA_BYTES: usize = 1 << 20;
const MAX_BODY_BYTES: usize = DATA_BYTES + 4096;

fn checksum(previous: u64, parts: &[&[u8]]) -> u64 {
    let mut digest = Digest::new(CrcAlgorithm::Crc64Nvme);
    digest.update(&previous.to_le_bytes());
    parts.iter().for_each(|part| digest.update(part));
    digest.finalize()
}

pub(super) struct Encoder {
    /// What has yet to be written out.
    pub pending: Vec<u8>,
    previous: u64,
}

impl Encoder {
    pub fn new() -> Encoder {
        Encoder {
            pending: [&MAGIC[..], &VERSION.to_le_bytes()].concat(),
            previous: 0,
        }
    }

    /// Starts a frame, and returns its end. The caller puts `data` between the two, so that it need not be copied.
    pub fn begin(&mut self, item: &impl BorshSerialize, data: &[u8]) -> [u8; 8] {
        let head = borsh::to_vec(item).expect("encoding to memory cannot fail");
        let length = ((head.len() + data.len()) as u32).to_le_bytes();
        self.previous = checksum(self.previous, &[&length, &head, data]);
        self.pending.extend(length);
        self.pending.extend(head);
        self.previous.to_le_bytes()
    }

    pub fn put(&mut self, item: &impl BorshSerialize, data: &[u8]) {
        let end = self.begin(item, data);
        self.pending.extend_from_slice(data);
        self.pending.extend(end);
    }
}

/// Reads no further than the frame that it is asked for.
pub(super) struct Decoder<'a> {
    input: &'a mut dyn Read,
    frame: Vec<u8>,
    read_bytes: u64,
    previous: u64,
}

impl<'a> Decoder<'a> {
    pub fn new(input: &'a mut dyn Read) -> Result<Decoder<'a>> {
        let mut decoder = Decoder {
            input,
            frame: Vec::new(),
            read_bytes: 0,
            previous: 0,
        };
        if decoder.take(MAGIC.len())? != MAGIC {
            return Err(BackupError::NotAStream);
        }
        match decoder.number()? {
            VERSION => Ok(decoder),
            0 => Err(BackupError::NotAStream),
            later => Err(BackupError::LaterVersion(later)),
        }
    }

    /// An item that has passed its checksum, and the bytes that come with it.
    pub fn next(&mut self) -> Result<(Item, &[u8])> {
        let (start, previous, length) = (self.read_bytes, self.previous, self.number()?);
        if length as usize > MAX_BODY_BYTES {
            return Err(BackupError::Damaged(start));
        }
        self.take(length as usize + size_of::<u64>())?;
        let (mut body, rest) = self.frame.split_at(length as usize);
        self.previous = checksum(previous, &[&length.to_le_bytes(), body]);
        if !rest.starts_with(&self.previous.to_le_bytes()) {
            return Err(BackupError::Damaged(start));
        }
        match Item::deserialize(&mut body) {
            Ok(item) if body.is_empty() || matches!(item, Item::Data { .. }) => Ok((item, body)),
            _ => Err(BackupError::Malformed(
                "it has an unknown item, or a path that is not allowed",
            )),
        }
    }

    fn number(&mut self) -> Result<u32> {
        let bytes = self.take(size_of::<u32>())?;
        Ok(u32::from_le_bytes([bytes[0], bytes[1], bytes[2], bytes[3]]))
    }

    fn take(&mut self, count: usize) -> Result<&[u8]> {
        self.frame.resize(self.frame.len().max(count), 0);
        let mut rest = &mut self.frame[..count];
        while !rest.is_empty() {
            match self.input.read(rest) {
                Ok(0) => return Err(BackupError::CutShort(self.read_bytes)),
                Ok(read) => {
                    self.read_bytes += read as u64;
                    rest = &mut rest[read..];
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error).doing("read", "the stream"),
            }
        }
        Ok(&self.frame[..count])
    }
}
