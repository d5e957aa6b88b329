//! The records of the manifest and the journal, and the files that hold them.
//!
//! A record is its body's length, a hash, and the body. The hash also covers the array's name and the format.

use std::fs;
use std::io::{self, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use borsh::{BorshDeserialize, BorshSerialize};

/// Change this with the layout of any file, or with the meaning of a tag or a note. Older copies are then
/// loaded anew.
const FORMAT: &str = "mubfs index 5";
/// Several times what the largest pool needs. A longer file is not read.
const MAX_FILE_BYTES: u64 = 256 << 20;

type Header = (u64, [u8; blake3::OUT_LEN]);

fn header(name: &str, body: &[u8]) -> Header {
    let key = blake3::derive_key(FORMAT, name.as_bytes());
    (body.len() as u64, blake3::keyed_hash(&key, body).into())
}

pub(super) fn seal(name: &str, value: &impl BorshSerialize) -> io::Result<Vec<u8>> {
    let body = borsh::to_vec(value)?;
    Ok([borsh::to_vec(&header(name, &body))?, body].concat())
}

/// Takes the first record off `bytes`, if it is intact.
pub(super) fn unseal<T: BorshDeserialize>(name: &str, bytes: &mut &[u8]) -> Option<T> {
    let stored = Header::deserialize(bytes).ok()?;
    let body = bytes.split_off(..usize::try_from(stored.0).ok()?)?;
    (header(name, body) == stored).then(|| borsh::from_slice(body).ok())?
}

/// Options with which neither a link nor a pipe can take the place of a file.
pub(super) fn plain_file() -> fs::OpenOptions {
    let mut options = fs::File::options();
    options.custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK);
    options
}

pub(super) fn read_file(path: &Path) -> Option<Vec<u8>> {
    let (file, mut bytes) = (plain_file().read(true).open(path).ok()?, Vec::new());
    let length = Some(file.metadata().ok()?.len()).filter(|own| *own <= MAX_FILE_BYTES)?;
    bytes.reserve_exact(length as usize);
    file.take(length).read_to_end(&mut bytes).ok()?;
    Some(bytes)
}

/// Durably replaces the file at `path` in one step, and returns the new one.
pub(super) fn replace_file(path: &Path, bytes: &[u8]) -> io::Result<fs::File> {
    let draft = path.with_extension("new");
    let _ = fs::remove_file(&draft);
    let mut file = plain_file().write(true).create_new(true).open(&draft)?;
    file.write_all(bytes)?;
    file.sync_data()?;
    fs::rename(draft, path)?;
    fs::File::open(path.with_file_name(""))?.sync_all()?;
    Ok(file)
}
