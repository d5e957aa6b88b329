//! Long operations that overlap, on pools that are really mounted.

mod beyond_repair;
mod operations;
mod pairs;
mod pools;
mod reading;
mod reshaping;
mod zeroing;
