//! Moving data so that disks of different sizes fill evenly.
