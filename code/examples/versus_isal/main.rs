//! Times the codes beside ISA-L's Reed-Solomon at 4+2 on one thread, and prints JSON.
//!
//! Both sides get the same bytes in blocks of the same size. Runs alternate and are timed in the
//! thread's CPU time; a ratio is the median over pairs of runs, and above 1 where mubfs is faster.
//! Speeds are per byte of data encoded, recovered or updated. An argument selects the rows whose
//! name contains it.

mod isal;

use std::array::from_fn;
use std::ops::{Deref, DerefMut};

use mubfs_code::{Code, ColumnRef, Kind};
use rustix::time::{ClockId, clock_gettime};

use isal::Tables;

const PAGE_BYTES: usize = 4096;
/// Three for each pair of lost columns.
const RUNS: usize = 45;
const RUN_BYTES: usize = 48 << 20;
/// Data that stays in cache, and data that does not. Both are whole stripes on both sides.
const WORKING_SETS_BYTES: [usize; 2] = [384 << 10, 96 << 20];

/// Random bytes that start on a page, so that neither side is lucky in its alignment.
struct Buffer {
    bytes: Vec<u8>,
    start: usize,
}

impl Buffer {
    fn new(length: usize) -> Buffer {
        let mut bytes = vec![0; length + PAGE_BYTES];
        fastrand::Rng::with_seed(length as u64).fill(&mut bytes);
        let start = bytes.as_ptr().align_offset(PAGE_BYTES);
        bytes.truncate(start + length);
        Buffer { bytes, start }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[self.start..]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.bytes[self.start..]
    }
}

fn split<const COUNT: usize>(bytes: &[u8]) -> [&[u8]; COUNT] {
    let mut parts = bytes.chunks(bytes.len() / COUNT);
    from_fn(|_| parts.next().unwrap())
}

fn split_mut<const COUNT: usize>(bytes: &mut [u8]) -> [&mut [u8]; COUNT] {
    let mut parts = bytes.chunks_mut(bytes.len() / COUNT);
    from_fn(|_| parts.next().unwrap())
}

/// One side of the comparison. Each method makes one pass over the working set and returns the
/// bytes it is credited with.
trait Contender {
    fn encode(&mut self) -> usize;
    /// Recovers two blocks of every stripe, and compares them with the data if asked to.
    fn decode(&mut self, run: usize, verify: bool) -> usize;
    /// Applies a one-page difference to the parity of every stripe.
    fn update(&mut self, run: usize) -> usize;
}

struct Stripes {
    data: Buffer,
    parity: Buffer,
    recovered: Buffer,
    block_bytes: usize,
}

impl Stripes {
    fn new(data_bytes: usize, block_bytes: usize) -> Stripes {
        Stripes {
            data: Buffer::new(data_bytes),
            parity: Buffer::new(data_bytes / 2),
            recovered: Buffer::new(2 * block_bytes),
            block_bytes,
        }
    }

    /// The data and parity of each stripe of `blocks` data blocks, and the room for recovered ones.
    fn cut(&mut self, blocks: usize) -> (impl Iterator<Item = (&[u8], &mut [u8])>, &mut [u8]) {
        let data_bytes = blocks * self.block_bytes;
        (
            self.data
                .chunks(data_bytes)
                .zip(self.parity.chunks_mut(data_bytes / 2)),
            &mut self.recovered,
        )
    }
}

struct Mubfs {
    code: Code,
    stripes: Stripes,
    payload: Vec<u8>,
}

impl Contender for Mubfs {
    fn encode(&mut self) -> usize {
        for (data, parity) in self.stripes.cut(6).0 {
            self.code
                .encode(&split::<6>(data), &mut split_mut::<6>(parity));
        }
        self.stripes.data.len()
    }

    fn decode(&mut self, run: usize, verify: bool) -> usize {
        let pairs = (0..6).flat_map(|second| (0..second).map(move |first| [first, second]));
        let lost = pairs.cycle().nth(run).unwrap();
        let (stripes, recovered) = self.stripes.cut(6);
        for (data, parity) in stripes {
            let (data, parity) = (split::<6>(data), split::<6>(parity));
            let columns: [_; 6] = from_fn(|index| {
                (!lost.contains(&index)).then(|| ColumnRef {
                    data: data[index],
                    parity: parity[index],
                })
            });
            let [first, second] = split_mut(recovered);
            self.code
                .decode(&columns, &mut [(lost[0], first), (lost[1], second)])
                .unwrap();
            assert!(!verify || split(recovered) == lost.map(|index| data[index]));
        }
        self.stripes.data.len() / 3
    }

    fn update(&mut self, run: usize) -> usize {
        let code = &self.code;
        let page_planes = PAGE_BYTES / code.plane_bytes();
        let mut pages = 0;
        for (data, parity) in self.stripes.cut(6).0 {
            let (from, first_plane) = (
                (run + pages) % 6,
                (run + pages) / 6 * page_planes % code.planes(),
            );
            let planes = ((1 << page_planes) - 1) << first_plane;
            for (to, parity) in split_mut::<6>(parity).into_iter().enumerate() {
                self.payload.clear();
                let mask =
                    code.intermediates(from, to, planes, &data[..PAGE_BYTES], &mut self.payload);
                code.fold(from, to, mask, &self.payload, parity);
            }
            pages += 1;
        }
        pages * PAGE_BYTES
    }
}

struct Isal {
    encoder: Tables,
    decoder: Tables,
    stripes: Stripes,
}

impl Contender for Isal {
    fn encode(&mut self) -> usize {
        for (data, parity) in self.stripes.cut(4).0 {
            self.encoder.apply(split(data), split_mut(parity));
        }
        self.stripes.data.len()
    }

    fn decode(&mut self, _run: usize, verify: bool) -> usize {
        let (stripes, recovered) = self.stripes.cut(4);
        for (data, parity) in stripes {
            let ([first, second, third, fourth], [p, q]) = (split(data), split(parity));
            self.decoder
                .apply([third, fourth, p, q], split_mut(recovered));
            assert!(!verify || split(recovered) == [first, second]);
        }
        self.stripes.data.len() / 2
    }

    fn update(&mut self, run: usize) -> usize {
        let mut pages = 0;
        for (data, parity) in self.stripes.cut(4).0 {
            let offset = (run + pages) / 4 * PAGE_BYTES % (parity.len() / 2);
            let targets = split_mut(parity).map(|block| &mut block[offset..][..PAGE_BYTES]);
            self.encoder
                .update((run + pages) % 4, &data[..PAGE_BYTES], targets);
            pages += 1;
        }
        pages * PAGE_BYTES
    }
}

fn cpu_seconds() -> f64 {
    let time = clock_gettime(ClockId::ThreadCPUTime);
    time.tv_sec as f64 + time.tv_nsec as f64 / 1e9
}

type Job = fn(&mut dyn Contender, usize) -> usize;

fn gibibytes_per_second(contender: &mut dyn Contender, job: Job, run: usize, passes: usize) -> f64 {
    let start = cpu_seconds();
    let bytes: usize = (0..passes).map(|_| job(contender, run)).sum();
    bytes as f64 / f64::from(1 << 30) / (cpu_seconds() - start)
}

fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// The speeds and their ratio, as JSON fields.
fn compare(kind: Kind, block_bytes: usize, data_bytes: usize, job: Job) -> String {
    let stripes = || Stripes::new(data_bytes, block_bytes);
    let code = Code::new(kind, 6, 4, block_bytes).unwrap();
    let mut sides: [Box<dyn Contender>; 2] = [
        Box::new(Mubfs {
            code,
            stripes: stripes(),
            payload: Vec::new(),
        }),
        Box::new(Isal {
            encoder: Tables::encoder(),
            decoder: Tables::decoder(),
            stripes: stripes(),
        }),
    ];
    for side in &mut sides {
        side.encode();
        for pair in 0..15 {
            side.decode(pair, true);
        }
    }
    let passes = RUN_BYTES.div_ceil(data_bytes);
    let speeds: Vec<[f64; 2]> = (0..RUNS)
        .map(|run| {
            sides
                .each_mut()
                .map(|side| gibibytes_per_second(side.as_mut(), job, run, passes))
        })
        .collect();
    format!(
        r#""mubfs_gib_per_s": {:.2}, "isal_gib_per_s": {:.2}, "ratio": {:.2}"#,
        median(speeds.iter().map(|[mubfs, _]| *mubfs)),
        median(speeds.iter().map(|[_, isal]| *isal)),
        median(speeds.iter().map(|[mubfs, isal]| mubfs / isal)),
    )
}

fn main() {
    let filter = std::env::args().nth(1).unwrap_or_default();
    let codes = [
        ("base", Kind::Base, PAGE_BYTES),
        ("coupled", Kind::Coupled, 8 * PAGE_BYTES),
        ("coupled", Kind::Coupled, PAGE_BYTES),
    ];
    let jobs: [(&str, Job); 3] = [
        ("encode", |side, _| side.encode()),
        ("decode", |side, run| side.decode(run, false)),
        ("update", |side, run| side.update(run)),
    ];
    let mut rows = Vec::new();
    for (code, kind, block_bytes) in codes {
        for (job_name, job) in jobs {
            for data_bytes in WORKING_SETS_BYTES {
                let name = format!(
                    "{code}/{}K/{job_name}/{}K",
                    block_bytes >> 10,
                    data_bytes >> 10
                );
                if name.contains(&filter) {
                    let speeds = compare(kind, block_bytes, data_bytes, job);
                    rows.push(format!(r#"  {{"name": "{name}", "code": "{code}", "block_bytes": {block_bytes}, "job": "{job_name}", "working_set_bytes": {data_bytes}, {speeds}}}"#));
                }
            }
        }
    }
    println!("[\n{}\n]", rows.join(",\n"));
}
