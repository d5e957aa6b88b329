//! The superblock's contents and bytes: a backend's label, and all that it knows beyond its log.
//!
//! There are two copies, written one after the other, so a crash or a bad sector leaves one whole.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;

use borsh::{BorshDeserialize, BorshSerialize};

use super::listing::{Deferral, Leftover, LogPoint, RunRef};
use crate::directory::files::{Files, SUPERBLOCKS};
use crate::directory::segments::Generations;
use crate::disk::{Directory, File};
use crate::error::{During, Result, require};
use crate::{
    BackendError, Behind, Epoch, FORMAT_VERSION, Geometry, GroupId, Label, PAGE_BYTES, StripeId,
    TxnId,
};

const MAGIC: &[u8; 8] = b"mubfs-sb";
const HEADER_BYTES: usize = 24;
const HASH_BYTES: usize = 32;
const MAX_BODY_BYTES: usize = 16 << 20;
/// The feature flag of the coupled code with more than two parities. It follows from the label.
const HAS_WIDE_COUPLING: u64 = 1 << 1;
/// The feature flag of a body that has `Unfinished`. It is set only while that lists anything.
const HAS_UNFINISHED: u64 = 1 << 4;
/// The feature flag of a body that has `Deferral`, after any `Unfinished`. It is set only while that is
/// in use.
const HAS_DEFERRAL: u64 = 1;
/// The feature flag of metadata that may record preallocated space. It adds no field.
const HAS_PREALLOCATION: u64 = 1 << 2;
/// The feature flag of a pool that may have other arrays than this backend's. It adds no field.
const IS_RESHAPED: u64 = 1 << 3;
/// The feature flag of a log that has host space only for its unfolded frames. It adds no field.
const LENDS_LOG: u64 = 1 << 5;
/// The feature flag of metadata that may record snapshots. It adds no field.
const HAS_SNAPSHOTS: u64 = 1 << 6;
/// The feature flag of an encrypted array. It adds no field.
const IS_ENCRYPTED: u64 = 1 << 7;
/// The feature flag of a body that ends with `trimmed`. It is set only while that has a value.
const IS_TRIMMED: u64 = 1 << 8;
/// The feature flag of metadata that may record held snapshots. It adds no field.
const HAS_HOLDS: u64 = 1 << 9;
/// The feature flag of metadata that may record quotas. It adds no field.
const HAS_QUOTAS: u64 = 1 << 10;
/// The feature flag of metadata that may record the pool's settings. It adds no field.
const HAS_SETTINGS: u64 = 1 << 11;
const KNOWN_FEATURES: u64 = HAS_WIDE_COUPLING
    | IS_TRIMMED
    | HAS_UNFINISHED
    | HAS_DEFERRAL
    | HAS_PREALLOCATION
    | IS_RESHAPED
    | LENDS_LOG
    | HAS_SNAPSHOTS
    | IS_ENCRYPTED
    | HAS_HOLDS
    | HAS_QUOTAS
    | HAS_SETTINGS;
/// Far more than can be reached, and far enough from overflow.
const MAX_COUNTER: u64 = 1 << 62;

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Superblock {
    pub label: Label,
    /// A hash of the code's coefficients, so that a release that changed them cannot misread.
    pub coefficients: [u8; 32],
    /// Counts the writes of the superblock.
    pub sequence: u64,
    /// The epoch of `folded.txn`.
    pub epoch: Epoch,
    /// Where the unfolded log begins.
    pub folded: LogPoint,
    /// The last transaction of a fold that has begun and may have torn cells.
    pub folding: Option<TxnId>,
    /// The last transaction that is known to be committed.
    pub mark: TxnId,
    pub behind: Option<Behind>,
    /// Whether `runs` hold all of the metadata up to `folded`.
    pub has_metadata: bool,
    /// The checkpoint, then the journal from old to new.
    pub runs: Vec<RunRef>,
    /// The least generation that each segment file may have. Entries outlive their files.
    pub generations: Generations,
    #[borsh(skip)]
    pub unfinished: Unfinished,
    #[borsh(skip)]
    pub deferral: Deferral,
    /// The runs lack entries that the unfolded frames up to this one supersede.
    #[borsh(skip)]
    pub trimmed: Option<TxnId>,
    #[borsh(skip)]
    pub has_preallocation: bool,
    #[borsh(skip)]
    pub is_reshaped: bool,
    #[borsh(skip)]
    pub lends_log: bool,
    #[borsh(skip)]
    pub has_snapshots: bool,
    #[borsh(skip)]
    pub is_encrypted: bool,
    #[borsh(skip)]
    pub has_holds: bool,
    #[borsh(skip)]
    pub has_quotas: bool,
    #[borsh(skip)]
    pub has_settings: bool,
}

/// Stripes that could not be read after a crash in a fold, each with that fold's last transaction.
pub type TornStripes = BTreeMap<StripeId, TxnId>;

/// Work that is still to be done because of damage or read errors.
#[derive(Clone, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Unfinished {
    /// The groups that await healing.
    pub suspects: Vec<Range<GroupId>>,
    /// By stripe, and oldest first within one.
    pub leftovers: Vec<Leftover>,
    pub torn: TornStripes,
    /// Whether a metadata run was found damaged or missing.
    pub metadata_damaged: bool,
}

/// What a copy of the superblock has that this release does not know.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
enum Unknown {
    #[error(
        "it has format version {0} with features {1:#x}, and this release knows version {FORMAT_VERSION}"
    )]
    Format(u32, u64),
    #[error("its code has coefficients that this release does not know")]
    Coefficients,
}

/// One copy, which was read without an error.
type StoredCopy = std::result::Result<Superblock, Unknown>;

/// Its feature flags, and its bytes up to the end of its hash.
type CopyBytes = std::result::Result<(u64, Vec<u8>), Unknown>;

fn damaged() -> BackendError {
    BackendError::Damaged("the superblock".to_owned())
}

pub fn coefficients(geometry: &Geometry) -> [u8; 32] {
    blake3::hash(&geometry.code().fingerprint_bytes()).into()
}

/// A superblock header with no body, for a directory whose backends are all in subdirectories. Releases
/// that know no arrays see an unknown feature flag in it, and so refuse the directory.
pub fn signpost() -> Vec<u8> {
    let (version, features) = (FORMAT_VERSION.to_le_bytes(), IS_RESHAPED.to_le_bytes());
    [&MAGIC[..], &version, &features, &0u32.to_le_bytes()].concat()
}

/// Too short for a superblock, whether or not it can be read.
pub fn has_length_of_signpost(file: &dyn File) -> bool {
    file.length()
        .is_ok_and(|bytes| bytes == HEADER_BYTES as u64)
}

impl Superblock {
    /// The newest intact copy, or `None` if both are known to be gone or damaged. A read error is
    /// returned as such: the copy may be intact, and `None` would let a rebuild erase the backend.
    pub fn load(directory: &dyn Directory) -> Result<Option<Superblock>> {
        let copies = SUPERBLOCKS.map(|name| match directory.open(name) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Err(BackendError::Missing),
            file => Superblock::read_bytes(&*file.during("open the superblock")?),
        });
        if let [Ok(Ok(first)), Ok(Ok(second))] = &copies
            && first == second
            && let Ok(Ok(both)) = Superblock::parse(first.0, &first.1)
        {
            return Ok(Some(both));
        }
        let parse = |copy: Result<CopyBytes>| match copy? {
            Ok((features, bytes)) => Superblock::parse(features, &bytes),
            Err(unknown) => Ok(Err(unknown)),
        };
        match copies.map(parse) {
            [Ok(Ok(first)), Ok(Ok(second))] if first.sequence > second.sequence => Ok(Some(first)),
            [_, Ok(Ok(newest))] | [Ok(Ok(newest)), _] => Ok(Some(newest)),
            // An unknown version that only one copy states is a flipped bit, not a later format.
            [Ok(Err(first)), Ok(Err(second))] if first == second => {
                Err(BackendError::Unsupported(first.to_string()))
            }
            [Err(ref error), _] | [_, Err(ref error)] if error.is_io() => Err(error.clone()),
            _ => Ok(None),
        }
    }

    /// Makes the next load see the disk and not the cache.
    pub fn evict(files: &Files) {
        SUPERBLOCKS.iter().for_each(|name| files.evict(name));
    }

    fn read_bytes(file: &dyn File) -> Result<CopyBytes> {
        let fill = |bytes: &mut [u8]| match file.read(0, bytes) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Err(damaged()),
            Err(_) if has_length_of_signpost(file) => Err(damaged()),
            other => other.during("read the superblock"),
        };
        let mut bytes = vec![0; HEADER_BYTES];
        fill(&mut bytes)?;
        let (magic, version, features, body_bytes) =
            <([u8; 8], u32, u64, u32)>::try_from_slice(&bytes).map_err(|_| damaged())?;
        if magic != *MAGIC {
            return Err(damaged());
        }
        if version != FORMAT_VERSION || features & !KNOWN_FEATURES != 0 {
            return Ok(Err(Unknown::Format(version, features)));
        }
        if body_bytes as usize > MAX_BODY_BYTES {
            return Err(damaged());
        }
        bytes.resize(HEADER_BYTES + body_bytes as usize + HASH_BYTES, 0);
        fill(&mut bytes).map(|()| Ok((features, bytes)))
    }

    fn parse(features: u64, bytes: &[u8]) -> Result<StoredCopy> {
        let (covered, hash) = bytes.split_at(bytes.len() - HASH_BYTES);
        if blake3::hash(covered) != *hash {
            return Err(damaged());
        }
        let body = &covered[HEADER_BYTES..];
        let parsed = Superblock::decode(body, features).map_err(|_| damaged())?;
        let geometry = Geometry::new(parsed.label.shape)?;
        if coefficients(&geometry) != parsed.coefficients {
            return Ok(Err(Unknown::Coefficients));
        }
        parsed.check(&geometry)?;
        Ok(Ok(parsed))
    }

    fn decode(mut body: &[u8], features: u64) -> io::Result<Superblock> {
        let mut superblock = Superblock::deserialize(&mut body)?;
        if features & HAS_UNFINISHED != 0 {
            superblock.unfinished = Unfinished::deserialize(&mut body)?;
        }
        if features & HAS_DEFERRAL != 0 {
            superblock.deferral = Deferral::deserialize(&mut body)?;
        }
        if features & IS_TRIMMED != 0 {
            superblock.trimmed = Some(TxnId::deserialize(&mut body)?);
        }
        superblock.has_preallocation = features & HAS_PREALLOCATION != 0;
        superblock.is_reshaped = features & IS_RESHAPED != 0;
        superblock.lends_log = features & LENDS_LOG != 0;
        superblock.has_snapshots = features & HAS_SNAPSHOTS != 0;
        superblock.is_encrypted = features & IS_ENCRYPTED != 0;
        superblock.has_holds = features & HAS_HOLDS != 0;
        superblock.has_quotas = features & HAS_QUOTAS != 0;
        superblock.has_settings = features & HAS_SETTINGS != 0;
        borsh::from_slice(body).map(|()| superblock)
    }

    /// The numbers of the metadata runs and the parity runs, which share one sequence.
    pub fn run_numbers(&self) -> impl Iterator<Item = u64> {
        let parity = self.deferral.runs.iter().map(|run| run.number);
        self.runs.iter().map(|run| run.number).chain(parity)
    }

    fn fits(&self, geometry: &Geometry, leftover: &Leftover) -> bool {
        let bytes = leftover.update.payload_bytes(geometry, self.label.column);
        bytes == Some(leftover.payload.len()) && leftover.txn <= self.folded.txn
    }

    pub fn check(&self, geometry: &Geometry) -> Result<()> {
        let shape = self.label.shape;
        self.epoch.check(&shape)?;
        let mut counters = [self.sequence, self.folded.offset, self.mark.0]
            .into_iter()
            .chain(self.generations.iter().map(|(_, own)| own).max())
            .chain(self.unfinished.torn.keys().map(|stripe| stripe.0))
            .chain(self.run_numbers());
        require(
            self.label.column.0 < shape.columns
                && counters.all(|counter| counter < MAX_COUNTER)
                && (self.unfinished.leftovers.iter()).all(|left| self.fits(geometry, left))
                && self.deferral.is_sound(geometry, self.folded.txn)
                && self.trimmed.is_none_or(|txn| txn <= self.mark)
                && self.folded.offset.is_multiple_of(PAGE_BYTES as u64)
                && self.folded.txn.max(self.folding.unwrap_or_default()) <= self.mark,
            "the superblock is inconsistent",
        )
    }

    /// The feature flags, and the body that goes with them.
    fn encode_body(&self) -> io::Result<(u64, Vec<u8>)> {
        let (mut features, mut body) = (0, borsh::to_vec(self)?);
        for (is_set, flag) in [
            (self.label.shape.has_wide_coupling(), HAS_WIDE_COUPLING),
            (self.has_preallocation, HAS_PREALLOCATION),
            (self.is_reshaped, IS_RESHAPED),
            (self.lends_log, LENDS_LOG),
            (self.has_snapshots, HAS_SNAPSHOTS),
            (self.is_encrypted, IS_ENCRYPTED),
            (self.has_holds, HAS_HOLDS),
            (self.has_quotas, HAS_QUOTAS),
            (self.has_settings, HAS_SETTINGS),
        ] {
            features |= if is_set { flag } else { 0 };
        }
        if self.unfinished != Unfinished::default() {
            features |= HAS_UNFINISHED;
            self.unfinished.serialize(&mut body)?;
        }
        if self.deferral != Deferral::default() {
            features |= HAS_DEFERRAL;
            self.deferral.serialize(&mut body)?;
        }
        if let Some(txn) = self.trimmed {
            features |= IS_TRIMMED;
            txn.serialize(&mut body)?;
        }
        Ok((features, body))
    }

    /// Refuses whatever `load` would, since writing that to both copies would lose the backend.
    fn encode(&self) -> Result<Vec<u8>> {
        self.check(&Geometry::new(self.label.shape)?)?;
        let (features, body) = self.encode_body().during("encode the superblock")?;
        require(body.len() <= MAX_BODY_BYTES, "there are too many segments")?;
        let mut bytes = borsh::to_vec(&(MAGIC, FORMAT_VERSION, features, body.len() as u32))
            .during("encode the superblock")?;
        bytes.extend(body);
        bytes.extend(blake3::hash(&bytes).as_bytes());
        bytes.resize(bytes.len().next_multiple_of(PAGE_BYTES), 0);
        Ok(bytes)
    }

    /// Makes the copies durable as they are. A killed process may have left one in the cache only,
    /// and an update must be able to fall back on either.
    pub fn sync(files: &Files) -> Result<()> {
        for name in SUPERBLOCKS {
            if let Some(file) = files.open(name)? {
                files.sync(&*file, "the superblock")?;
            }
        }
        Ok(())
    }

    /// Whether the copy called `name` is equal to this superblock, whose bytes are `written` or unknown.
    fn is_stored_as(&self, name: &str, files: &Files, written: &[u8]) -> bool {
        let is_intact = |(features, bytes): (u64, Vec<u8>)| {
            written.starts_with(&bytes)
                || matches!(Superblock::parse(features, &bytes), Ok(Ok(copy)) if copy == *self)
        };
        match files.open(name) {
            Ok(Some(file)) => {
                Superblock::read_bytes(&*file).is_ok_and(|own| own.is_ok_and(is_intact))
            }
            _ => false,
        }
    }

    /// The total size of the copies that differ from this superblock.
    pub(super) fn damaged_bytes(&self, files: &Files) -> Result<u64> {
        let bytes = self.encode()?;
        let damaged = (SUPERBLOCKS.iter()).filter(|name| !self.is_stored_as(name, files, &bytes));
        Ok((damaged.count() * bytes.len()) as u64)
    }

    /// Applies `change` and makes the result durable in both copies. `written` has the bytes of the last such
    /// write, or none, and gets those of this one.
    pub(super) fn update(
        &mut self,
        files: &Files,
        written: &mut Vec<u8>,
        change: impl FnOnce(&mut Superblock),
    ) -> Result<()> {
        files.check()?;
        // Write a damaged copy first, so that a crash cannot tear the only good one.
        let mut names = SUPERBLOCKS;
        if written.is_empty() {
            *written = self.encode().unwrap_or_default();
        }
        let before = std::mem::take(written);
        if !self.is_stored_as(names[1], files, &before)
            && self.is_stored_as(names[0], files, &before)
        {
            names.reverse();
        }
        drop(before);
        change(self);
        self.trimmed.take_if(|txn| *txn <= self.folded.txn);
        self.sequence += 1;
        let bytes = files.or_poison(self.encode())?;
        let store = |name| {
            let existing = files.open(name)?;
            let created = existing.is_none();
            let file = existing.map_or_else(|| files.replace(name), Ok)?;
            file.write(0, &bytes).during("write the superblock")?;
            files.sync(&*file, "the superblock")?;
            if created { files.sync_names() } else { Ok(()) }
        };
        let stored = (names.into_iter()).try_for_each(|name| files.with_ballast(|| store(name)));
        *written = bytes;
        files.or_poison(stored)
    }
}
