//! The codes, tested through the public API only.

mod recovery;
mod stripe;
