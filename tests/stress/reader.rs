//! Reads of any writer's files, while it changes them.

use std::io;

use fastrand::Rng;

use crate::tracked::Access;
use crate::writer::{Writer, some_pages};

/// Reads and checks some pages, and returns how many.
pub fn step(writers: &[Writer], access: Access, rng: &mut Rng) -> io::Result<u64> {
    let Some(file) = rng.choice(writers).unwrap().pick(rng) else {
        return Ok(0);
    };
    let pages = file.written_pages();
    let count = some_pages(rng, pages);
    let first = rng.usize(..=pages - count);
    let read = file.check_read(first..first + count, access);
    let name = |error| {
        io::Error::other(format!(
            "{count} pages at {first} of {:?}: {error}",
            file.path
        ))
    };
    read.map(|()| count as u64).map_err(name)
}
