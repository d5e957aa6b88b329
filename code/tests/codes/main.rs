//! The codes, tested through the public API only.

mod dense;
mod exhaustive;
mod figures;
mod format;
mod irregular;
mod misuse;
mod partial;
mod recipes;
mod recovery;
mod stripe;
