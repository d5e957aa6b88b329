//! Makes a pool with the metadata of a large one, for `scripts/scale`.
//!
//! usage: large-pool TILES BACKEND...
//!
//! Each tile has 500 files of 1.1 GB in all, so 1,000 tiles make 1 TiB.

use std::path::PathBuf;
use std::process::ExitCode;

fn main() -> ExitCode {
    let mut arguments = std::env::args_os().skip(1);
    let tiles = (arguments.next()).and_then(|count| count.to_str()?.parse().ok());
    let backends = Vec::from_iter(arguments.map(PathBuf::from));
    let Some(tiles) = tiles.filter(|tiles| *tiles > 1 && !backends.is_empty()) else {
        eprintln!("usage: large-pool TILES BACKEND...");
        return ExitCode::from(2);
    };
    let pool = kit::LargePool {
        tiles,
        tile_files: 500,
        tile_bytes: (1 << 40) / 1000,
    };
    pool.make(&backends);
    ExitCode::SUCCESS
}
