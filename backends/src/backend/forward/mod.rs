//! Forwarding: backends send each other intermediates and repair shares, so that these need not pass
//! through the daemon. The frames that are logged are the same as without it.
//!
//! An overwrite takes two steps:
//!
//! 1. The daemon gives new pages to their owner (`Forwarder::spread`). The owner takes the difference from its
//!    old pages, and hands each member a *parcel* with that member's part of the updates.
//! 2. The daemon sends each member its frame, with the digests of the parcels in place of their bytes
//!    (`Forwarder::assemble`).
//!
//! If the owner is away, another member *stands in*, and computes the old pages from its peers.
//! A parcel that cannot be delivered goes back to the daemon, which passes it on in step 2. So a link
//! between backends that fails is never an error of either backend.
//!
//! A rebuild takes one step: the daemon names stripes and helpers to the backend that lacks them, which fetches
//! from those helpers, and computes and writes its own columns (`Forwarder::rebuild`). The daemon rebuilds
//! what that leaves undone.
//!
//! A `Station` does this work for one backend, and reaches the others through a `Network`.
//! This module serves the `mubfs` crate and its simulator, and is no stable interface.

mod parcels;
mod rebuild;
mod spread;
mod stand_in;
mod station;

use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};

pub use self::parcels::{Parcel, ParcelDigest};
pub use self::station::Station;
use crate::error::Result;
use crate::{Column, Frame, LabelId, LogState, Pages, Read, StripeRef, TxnId};

/// What the daemon asks of a backend that forwards. An error means that this backend itself has failed.
pub trait Forwarder: Send + Sync {
    /// Lets peers call this backend for as long as it is open, and says how. `None` if its host does
    /// not allow that.
    fn contact(&self) -> Result<Option<Contact>>;

    /// Makes `peers` the backends that this one calls, and returns the state of its link to each. Links
    /// are made and mended in the background, so this never waits for a peer.
    fn meet(&self, peers: &[Contact]) -> Result<Vec<PeerLink>>;

    /// Takes the difference of an overwrite, and hands each recipient its parcel. Writes nothing.
    fn spread(&self, overwrite: &Overwrite) -> Result<Receipt>;

    /// Appends `frame` with the updates of `parts` after its own, and forgets all parcels. `None`, with
    /// nothing appended, if it does not hold a parcel that is named.
    fn assemble(&self, frame: &Frame, parts: &[FramePart]) -> Result<Option<LogState>>;

    /// Fetches from the order's helpers, and writes this backend's columns as `Backend::write_columns` would.
    /// A helper that fails only leaves stripes undone, and waiting for one counts as progress. Several
    /// calls may be under way at once.
    fn rebuild(&self, order: &RebuildOrder) -> Result<Rebuilt>;
}

/// A peer's answer that is still on its way. Calling this waits for it, for a bounded time.
pub type Later<T> = Box<dyn FnOnce() -> Result<T>>;

/// All that one backend may ask of another.
pub trait Peer: Send + Sync {
    /// Has the peer keep `parcel` in memory, provided that it arrives with this digest.
    fn deliver(&self, digest: ParcelDigest, parcel: Arc<Parcel>) -> Later<()>;

    /// Like `Backend::read`.
    fn read(&self, at: TxnId, reads: Vec<Read>) -> Later<Pages>;

    /// Like `Backend::repair_shares`.
    fn repair_shares(&self, at: TxnId, lost: Column, reads: Vec<Read>) -> Later<Pages>;
}

/// One backend's links to the others.
pub trait Network: Send + Sync {
    /// The backend with this label, if the link to it works. Never blocks.
    fn peer(&self, label: LabelId) -> Option<Arc<dyn Peer>>;
}

/// How to reach a backend. Whoever has this may call it as a `Peer`.
#[derive(Clone, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Contact {
    /// The backend.
    pub label: LabelId,
    /// Its address and a secret token, which only the network understands.
    pub route: Vec<u8>,
}

impl std::fmt::Debug for Contact {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "the contact of {}", self.label)
    }
}

/// The state of one backend's link to another.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum PeerLink {
    /// The first try to make it has not ended yet.
    Connecting,
    /// It works.
    Up,
    /// It does not work, for this cause.
    Down(String),
}

/// New contents for pages of one column.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct Overwrite {
    /// The last committed transaction.
    pub at: TxnId,
    /// The pages, block by block. No parity is named.
    pub blocks: Vec<Read>,
    /// Their new bytes, back to back.
    pub pages: Vec<u8>,
    /// All the members that get the frame, the one that is asked among them.
    pub recipients: Vec<(LabelId, Column)>,
    /// Set if the pages belong to another column than that of the backend which is asked.
    pub stand_in: Option<StandIn>,
}

/// What a backend needs in order to do the part of an owner that cannot be read.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct StandIn {
    /// The column that the pages belong to.
    pub owner: Column,
    /// The current members from which to compute the old pages, ascending by column.
    pub helpers: Vec<(LabelId, Column)>,
    /// For each block, the mask of the columns that bear data in its stripe.
    pub bearing: Vec<u32>,
}

/// The answer to `Forwarder::spread`.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct Receipt {
    /// The places of the blocks that no parcel has, because their old pages were not to be had. Ascending.
    pub left_out: Vec<u32>,
    /// For each recipient, what its frame needs.
    pub parts: Vec<FramePart>,
    /// What a stand-in fetched from its peers.
    pub fetched_bytes: u64,
}

/// Some of a frame's updates.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub enum FramePart {
    /// A parcel that the frame's recipient holds.
    Held {
        /// Which one.
        digest: ParcelDigest,
        /// The length of its payload.
        payload_bytes: u32,
    },
    /// One that it could not be given.
    Enclosed(Parcel),
}

impl FramePart {
    /// The length of its differences or intermediates.
    pub fn payload_bytes(&self) -> u64 {
        match self {
            FramePart::Held { payload_bytes, .. } => (*payload_bytes).into(),
            FramePart::Enclosed(parcel) => parcel.payload.len() as u64,
        }
    }
}

/// Columns that one backend lacks, and where it gets them from.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct RebuildOrder {
    /// The last committed transaction. No later one commits before the order is answered.
    pub at: TxnId,
    /// How the columns are computed.
    pub method: RepairMethod,
    /// The set of columns that bear data in these stripes.
    pub data_columns: u64,
    /// The stripes.
    pub stripes: Vec<StripeRef>,
    /// Each of them helps with every stripe.
    pub helpers: Vec<Helper>,
}

/// A way to get a lost column.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub enum RepairMethod {
    /// From another backend that has the same column.
    Copy,
    /// From the repair shares of k + 1 columns.
    Shares,
    /// From k whole columns.
    Decode,
    /// From the blocks of all columns that bear data, for one that bears none.
    Encode,
}

/// A backend that a rebuild fetches from.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct Helper {
    /// Which one.
    pub label: LabelId,
    /// Its column.
    pub column: Column,
    /// Its answer, if the daemon has fetched that because the target cannot reach it.
    pub supplied: Option<Pages>,
}

/// The answer to `Forwarder::rebuild`.
#[derive(Clone, Debug, Default, BorshSerialize, BorshDeserialize)]
pub struct Rebuilt {
    /// The places in the order of the stripes whose columns were written. Ascending.
    pub written: Vec<u32>,
    /// What came from each helper that was asked and has answered.
    pub fetched: Vec<Fetched>,
}

/// What the target of a rebuild got from one helper.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct Fetched {
    /// The helper.
    pub label: LabelId,
    /// All that it read from files for this.
    pub disk_bytes: u64,
    /// The places in the order of the stripes in which it met damage. Ascending.
    pub damaged: Vec<u32>,
}
