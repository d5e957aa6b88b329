//! The codes, tested through the public API only.

mod dense;
mod figures;
mod format;
mod irregular;
mod misuse;
mod partial;
mod recovery;
mod stripe;
