//! Making a pool with the metadata of a large one, in minutes and without writing its data.
//!
//! A small *tile* of files is written and aged through the filesystem. Its records are then repeated, each
//! time with other inode numbers and addresses. The copies get their host space too, but no contents, so
//! only the files under `tile-0` can be read. Reading any other finds it damaged. So does a write that takes new
//! pages, since those may lie in the gaps of a copy. No snapshot shares the first page of a large file, which
//! can therefore be overwritten in place.

mod hollow;
mod repeat;
mod tile;

use std::path::PathBuf;

use self::repeat::Tiling;

/// What to make.
#[derive(Clone, Copy)]
pub struct LargePool {
    pub tiles: u64,
    pub tile_files: u64,
    pub tile_bytes: u64,
}

impl LargePool {
    /// Makes the pool on `backends`, which are empty and on disks of equal size.
    pub fn make(self, backends: &[PathBuf]) {
        let sites = Vec::from_iter(backends.iter().map(mubfs_backends::directory));
        tile::make(&sites, self.tile_files, self.tile_bytes);
        let tiling = Tiling::of(&*sites[0].open().unwrap(), self.tiles);
        std::thread::scope(|scope| {
            for (site, path) in sites.iter().zip(backends) {
                let tiling = &tiling;
                scope.spawn(move || hollow::grow(&*site.open().unwrap(), path, tiling));
            }
        });
    }
}
