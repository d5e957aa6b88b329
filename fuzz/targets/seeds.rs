//! Writes each target's first inputs to `DIRECTORY/TARGET/`.
//!
//! Each must get past the checksums, so a change of format that the targets have missed fails here.

use std::path::PathBuf;

// The instrumented code calls into its runtime.
use libfuzzer_sys as _;
use mubfs_fuzz::{checkpoint, frame, parity, protocol, stream, superblock};

fn main() -> std::io::Result<()> {
    let root = PathBuf::from(std::env::args_os().nth(1).expect("usage: seeds DIRECTORY"));
    let write = |target: &str, seeds: Vec<Vec<u8>>, run: fn(&[u8]) -> bool| {
        std::fs::create_dir_all(root.join(target))?;
        seeds.iter().enumerate().try_for_each(|(number, seed)| {
            assert!(run(seed), "seed {number} of {target} is refused");
            std::fs::write(root.join(target).join(format!("seed-{number}")), seed)
        })
    };
    write("superblock", superblock::seeds(), superblock::run)?;
    write("frame", frame::seeds(), frame::run)?;
    write("checkpoint", checkpoint::seeds(), checkpoint::run)?;
    write("parity", parity::seeds(), parity::run)?;
    write("stream", stream::seeds(), stream::run)?;
    write("protocol", protocol::seeds(), protocol::run)
}
