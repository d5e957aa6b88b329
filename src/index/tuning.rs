//! The sizes that an index works with.

#[derive(Clone, Copy)]
pub(crate) struct Tuning {
    /// The most that a leaf holds, unless it is one large entry.
    pub(super) leaf_bytes: usize,
    /// The most leaves in a section.
    pub(super) section_leaves: usize,
    /// The most that the nodes in memory take.
    pub(super) cache_bytes: usize,
    /// Committed changes beyond this are worth writing back.
    pub(super) write_back_bytes: usize,
    /// How many tags are sorted in memory, and how many records a search holds there.
    pub(super) batch_records: usize,
    /// Whether a save of the journal returns only once it is done.
    pub(super) waits_for_journal: bool,
}

impl Tuning {
    pub const USUAL: Tuning = Tuning {
        leaf_bytes: 4096,
        section_leaves: 128,
        cache_bytes: 48 << 20,
        write_back_bytes: 16 << 20,
        batch_records: 1 << 18,
        waits_for_journal: false,
    };

    /// With these, a few dozen files take the paths that millions otherwise do, and a run repeats exactly.
    pub const SIMULATED: Tuning = Tuning {
        leaf_bytes: 512,
        section_leaves: 4,
        cache_bytes: 16 << 10,
        write_back_bytes: 2 << 10,
        batch_records: 64,
        waits_for_journal: true,
    };
}
