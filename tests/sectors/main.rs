//! Backends on ext4 and XFS whose disks have bad sectors, on a real mount.

mod cases;
mod every_sector;
mod pools;
