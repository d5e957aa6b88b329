//! The part of a pool's shape that users choose: its flags, and how it is shown.

use clap::{Args, ValueEnum};
use mubfs::pool::{CreateOptions, RepairTraffic, UpdateTraffic};
use mubfs_backends::{CodeKind, Shape};
use mubfs_code::bounds;
use serde::{Deserialize, Serialize};

use super::size::parse_bytes;

#[derive(Args, Clone, Debug, Serialize, Deserialize)]
pub struct LayoutArguments {
    /// How many backends may be lost [default: 2, or 1 below four backends]
    #[arg(long, value_name = "R")]
    parity: Option<usize>,
    /// The cheapest unit to overwrite: a power of two from 4K [default: the largest for the code]
    #[arg(long, value_name = "SIZE", value_parser = parse_bytes)]
    block_size: Option<u64>,
    /// The erasure code [default: coupled where it exists and suits the block size]
    #[arg(long, value_enum)]
    code: Option<Code>,
}

#[derive(Clone, Copy, Debug, ValueEnum, Serialize, Deserialize)]
enum Code {
    /// Rebuilds from halves; for N backends up to 12, with parity from 2 to N - 2
    Coupled,
    /// For any geometry
    Base,
}

impl LayoutArguments {
    pub fn options(&self) -> CreateOptions {
        let mut options = CreateOptions::default();
        options.parity = self.parity;
        options.block_bytes = self.block_size;
        options.code = self.code.map(|code| match code {
            Code::Coupled => CodeKind::Coupled,
            Code::Base => CodeKind::Base,
        });
        options
    }
}

/// The shape that those flags and their defaults gave.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Layout {
    pub backends: usize,
    pub parity: usize,
    pub is_coupled: bool,
    pub block_bytes: u64,
}

impl Layout {
    pub fn of(shape: &Shape) -> Layout {
        Layout {
            backends: shape.columns.into(),
            parity: shape.parity.into(),
            is_coupled: shape.code == CodeKind::Coupled,
            block_bytes: shape.block_bytes.into(),
        }
    }

    /// How many backends are enough to read everything: k.
    pub fn needed(self) -> usize {
        self.backends.saturating_sub(self.parity)
    }

    /// How many backends take part in rebuilding one.
    pub fn helpers(self) -> usize {
        self.needed() + usize::from(self.is_coupled)
    }

    /// The least traffic for each byte of a block that is updated.
    pub fn update_bound(self) -> f64 {
        bounds::update_bandwidth(self.backends, self.needed()).unwrap_or(f64::NAN)
    }

    /// The least traffic for each byte that `traffic` updated, to the backends that were there. If that is
    /// nothing, or an older daemon counted it, this is the bound with all of them.
    pub fn update_bound_of(self, traffic: &UpdateTraffic) -> f64 {
        match (traffic.bound_bytes, traffic.data_bytes) {
            (0, _) | (_, 0) => self.update_bound(),
            (bound_bytes, data_bytes) => bound_bytes as f64 / data_bytes as f64,
        }
    }

    /// The least traffic for each byte of one backend that is rebuilt from this many others.
    pub fn repair_bound(self, helpers: usize) -> f64 {
        bounds::repair_bandwidth_from(self.backends, self.needed(), helpers, 1).unwrap_or(f64::NAN)
    }

    /// The traffic for each byte of one backend that is rebuilt.
    pub fn repair_ratio(self) -> f64 {
        self.helpers() as f64 / if self.is_coupled { 2.0 } else { 1.0 }
    }

    /// The least traffic for each byte that `traffic` rebuilt. If that is nothing, or a daemon of
    /// release 0.1 counted it, this is the bound for one lost backend.
    pub fn bound_of(self, traffic: &RepairTraffic) -> f64 {
        match (traffic.bound_bytes, traffic.rebuilt_bytes) {
            (0, _) | (_, 0) => self.repair_bound(self.helpers()),
            (bound_bytes, rebuilt_bytes) => bound_bytes as f64 / rebuilt_bytes as f64,
        }
    }

    pub fn code(self) -> &'static str {
        if self.is_coupled { "coupled" } else { "base" }
    }
}

impl std::fmt::Display for Layout {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        let (needed, code, block_kib) = (self.needed(), self.code(), self.block_bytes >> 10);
        write!(
            formatter,
            "{needed}+{}, {code} code, {block_kib} KiB blocks",
            self.parity
        )
    }
}
