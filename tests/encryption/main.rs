//! Encrypted pools on a real mount.

mod commands;
mod format;
mod hiding;
mod passphrases;
mod pools;
