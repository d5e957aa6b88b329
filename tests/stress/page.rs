//! Pages that say whose they are, and carry their own checksum.

pub use kit::PAGE_BYTES;

/// The checksum, file, page and version, of eight bytes each. A file's last page may be this short.
pub const HEADER_BYTES: usize = 32;

fn checksum(bytes: &[u8]) -> u64 {
    crc_fast::checksum(crc_fast::CrcAlgorithm::Crc64Nvme, &bytes[8..])
}

pub fn fill(bytes: &mut [u8], file: u64, page: usize, version: u64) {
    let fields = [file, page as u64, version].map(u64::to_le_bytes);
    bytes[8..HEADER_BYTES].copy_from_slice(fields.as_flattened());
    let seed = checksum(&bytes[..HEADER_BYTES]);
    fastrand::Rng::with_seed(seed).fill(&mut bytes[HEADER_BYTES..]);
    let sum = checksum(bytes);
    bytes[..8].copy_from_slice(&sum.to_le_bytes());
}

/// Why some bytes are no version of the page that was read.
#[derive(Debug)]
pub enum Flaw {
    Zeros,
    /// They do not start as this page of this file does.
    Foreign,
    /// They do, and the checksum is wrong.
    Torn,
}

/// The version in `bytes`, if they are wholly one version of this page.
pub fn version(bytes: &[u8], file: u64, page: usize) -> Result<u64, Flaw> {
    let header = bytes.first_chunk::<HEADER_BYTES>().ok_or(Flaw::Torn)?;
    let field = |index: usize| u64::from_le_bytes(header.as_chunks().0[index]);
    let [sum, found_file, found_page, version] = [0, 1, 2, 3].map(field);
    if bytes.iter().all(|&byte| byte == 0) {
        Err(Flaw::Zeros)
    } else if (found_file, found_page) != (file, page as u64) {
        Err(Flaw::Foreign)
    } else if sum != checksum(bytes) {
        Err(Flaw::Torn)
    } else {
        Ok(version)
    }
}

/// `length` bytes of `storage` that start on a page, as `O_DIRECT` writers' buffers do.
pub fn aligned(storage: &mut Vec<u8>, length: usize) -> &mut [u8] {
    storage.resize(length + PAGE_BYTES, 0);
    let start = storage.as_ptr().align_offset(PAGE_BYTES);
    &mut storage[start..][..length]
}
