//! What programs written for earlier releases use. It keeps working, and is hidden from the docs.

pub use crate::pool::{PageRange as Run, Reservation as Room};
