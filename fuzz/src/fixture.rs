//! The backend that inputs are planted in, and the use that is then made of it.

use std::sync::{Arc, LazyLock};

use kit::MemoryDisk;
use mubfs_backends::{
    Algorithm, Allocation, Backend, BackendError, Changes, ChangesBuilder, CodeKind, Column,
    ColumnBatch, ColumnHead, Epoch, EpochId, Frame, Geometry, GroupId, Holds, Label, LabelId,
    PAGE_BYTES, PoolId, Purpose, Read, Seat, Shape, Start, StripeId, StripeRef, Summary, SweepStep,
    TxnId, Update,
};

const STRIPES: u64 = 3;

pub const LABEL: Label = Label {
    pool: PoolId(1),
    id: LabelId(2),
    column: Column(0),
    shape: Shape {
        columns: 4,
        parity: 2,
        code: CodeKind::Coupled,
        checksum: Algorithm::Blake3,
        block_bytes: PAGE_BYTES as u32,
        group_stripes: 2,
        segment_groups: 1,
        log_bytes: 256 << 10,
    },
};

pub static GEOMETRY: LazyLock<Geometry> = LazyLock::new(|| Geometry::new(LABEL.shape).unwrap());

/// A backend with two segments, a checkpoint, and a frame in its log.
pub fn disk() -> MemoryDisk {
    static DISK: LazyLock<MemoryDisk> = LazyLock::new(|| build().unwrap());
    DISK.copy()
}

pub fn stripe(number: u64) -> StripeRef {
    StripeRef {
        id: StripeId(number),
        allocation: Allocation(1),
    }
}

pub fn changes(entries: &[(&str, Option<&str>)]) -> Changes {
    let mut builder = ChangesBuilder::default();
    for (key, value) in entries {
        builder.push((key.as_bytes(), value.map(str::as_bytes)));
    }
    builder.take()
}

fn columns(geometry: &Geometry, purpose: Purpose) -> ColumnBatch {
    let head = |number| ColumnHead {
        stripe: stripe(number),
        holds: Holds::Both,
    };
    ColumnBatch {
        stamp: TxnId(0),
        purpose,
        sync: true,
        columns: (0..STRIPES).map(head).collect(),
        data: vec![1; STRIPES as usize * geometry.code().block_bytes()],
        parity: vec![2; STRIPES as usize * geometry.code().parity_bytes()],
    }
}

/// The frame after the backend's last, with an update of its own block and one of another's.
fn next_frame(geometry: &Geometry, summary: &Summary) -> Frame {
    let mut frame = Frame {
        epoch: summary.epoch.id(),
        txn: summary.head.next(),
        mark: summary.head,
        changes: changes(&[("a", Some("1")), ("b", None), ("m", Some("2"))]),
        ..Frame::default()
    };
    for owner in 0..2 {
        let update = Update {
            stripe: stripe(2 * u64::from(owner)),
            owner: Column(owner),
            mask: geometry.planes_of(1),
        };
        frame.push(geometry, summary.label.column, update, &[3; PAGE_BYTES]);
    }
    frame
}

fn build() -> Result<MemoryDisk, BackendError> {
    let seat = |column| Seat::new(LabelId(2 + u64::from(column)), Column(column));
    let start = Start {
        epoch: Epoch::initial(EpochId(1), (0..LABEL.shape.columns).map(seat).collect()),
        new_pool: true,
        overwrites: None,
    };
    let disk = MemoryDisk::default();
    let backend = disk.site("memory").format(&LABEL, &start)?;
    backend.write_columns(&columns(&GEOMETRY, Purpose::Fresh))?;
    for _ in 0..2 {
        backend.append(&next_frame(&GEOMETRY, &backend.summary()?))?;
        backend.fold(TxnId(1))?;
    }
    while backend.sweep(true)?.step == SweepStep::Advanced {}
    Ok(disk)
}

fn whole_stripes(geometry: &Geometry) -> Vec<Read> {
    let whole = |number| Read {
        stripe: stripe(number),
        data: geometry.all_pages(),
        parity: geometry.all_pages(),
    };
    (0..STRIPES).map(whole).collect()
}

pub fn has_intact_parity(disk: &MemoryDisk) -> bool {
    let read = |backend: Arc<dyn Backend>| {
        backend.read(backend.summary()?.head, &whole_stripes(&GEOMETRY))
    };
    (disk.site("memory").open().and_then(read)).is_ok_and(|pages| pages.damaged.is_empty())
}

/// Reads all there is. Errors are expected; a panic or an ill-formed answer is a finding.
fn read_all(backend: &dyn Backend, geometry: &Geometry, at: TxnId) {
    let reads = whole_stripes(geometry);
    let _ = backend.read(at, &reads);
    let _ = backend.repair_shares(at, Column(1), &reads[..1]);
    let _ = backend.frame(at);
    let _ = backend.probe();
    for from in ["", "m"] {
        if let Ok(scan) = backend.scan_metadata(at, from.as_bytes()) {
            Changes::parse(scan.entries.as_bytes()).expect("a scan is in order");
        }
    }
}

/// Opens the backend and takes it through a mount's life. Returns what it found at first, and
/// whether the metadata was intact.
pub fn use_backend(disk: &MemoryDisk) -> Option<(Summary, bool)> {
    let backend = disk.site("memory").open().ok()?;
    let summary = backend.summary().ok()?;
    let other = (summary.label.shape != LABEL.shape).then(|| Geometry::new(summary.label.shape));
    let other = other.map(|geometry| geometry.expect("an opened backend has a sound shape"));
    let geometry = other.as_ref().unwrap_or(&GEOMETRY);
    summary.chain().common(summary.chain());
    summary.epoch_of(summary.mark);
    read_all(&*backend, geometry, summary.head);
    let _ = backend.activate(summary.head);
    let intact = backend.audit().is_ok_and(|audit| !audit.needs_metadata);
    let frame = next_frame(geometry, &summary);
    let _ = backend.append(&frame);
    let _ = backend.fold(frame.txn);
    read_all(&*backend, geometry, frame.txn);
    for _ in 0..3 {
        let _ = backend.sweep(true);
    }
    let _ = backend.write_columns(&columns(geometry, Purpose::Repair));
    let _ = backend.release(&[GroupId(1)..GroupId(2)]);
    let _ = backend.join(&summary.epoch, frame.txn.next(), summary.mark);
    Some((summary, intact))
}
