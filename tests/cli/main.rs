//! What an operator sees of the commands and the daemon.

mod automount;
mod daemon;
mod figures;
mod fstab;
mod manual;
mod namespace;
mod paths;
mod plan;
mod repair;
mod reports;
mod umount;
