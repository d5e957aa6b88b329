//! What the commands, the daemon and the control socket all use.

pub mod domains;
pub mod failure;
pub mod health;
pub mod layout;
pub mod mount_table;
pub mod output;
pub mod places;
pub mod secrecy;
pub mod size;
