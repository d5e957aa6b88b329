//! Gives a receiver any items at all, in frames with right checksums. For the fuzzer and the tests.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use super::ReceivedCopy;
use super::items::{InnerPath, Item, Progress, Properties, Special, Time, Transfer};
use super::stream::Encoder;

/// The bodies of the frames of a stream that has every kind of item, and a link that leads out of its copy.
pub fn sample() -> Vec<Vec<u8>> {
    let path = |text: &str| InnerPath::of(Path::new(text));
    let label = borsh::from_slice(&[0; 28]).expect("zeros are a label with no name");
    let transfer = Transfer {
        base: None,
        snapshot: label,
        directory: Vec::new(),
    };
    let properties = Properties {
        permissions: 0o750,
        user: 1,
        group: 2,
        accessed: Time::default(),
        modified: Time::default(),
        xattrs: vec![(b"trusted.a".to_vec(), vec![1])],
    };
    let file = |name, is_whole| Item::File {
        path: path(name),
        inode: 3,
        size_bytes: 9,
        is_whole,
    };
    let items = [
        Item::Begin(transfer, Progress::default()),
        Item::Remove(path("a/e")),
        Item::Turn,
        Item::Retry(3),
        Item::Make(path("a"), Special::Directory),
        Item::Make(path("b"), Special::Symlink(b"../outside".to_vec())),
        Item::Make(path("c"), Special::Symlink(b"../outside/f".to_vec())),
        Item::Make(path("d"), Special::Fifo),
        file("a/f", true),
        Item::Data { offset: 1 },
        Item::Hole {
            offset: 2,
            length: 3,
        },
        Item::Reached(Progress {
            steps: 1,
            offset: 0,
        }),
        file("a/f", false),
        Item::Link {
            path: path("a/g"),
            first: path("a/f"),
        },
        Item::Unpark(path("a/g"), 4),
        Item::Skip {
            path: path("a/f"),
            inode: 3,
            is_new: true,
        },
        Item::Describe(path("a/f"), properties.clone()),
        Item::Describe(path("c"), properties.clone()),
        Item::Describe(path("a"), properties),
        Item::End,
    ];
    let encode = |item: &Item| borsh::to_vec(item).expect("encoding to memory cannot fail");
    let mut bodies = Vec::from_iter(items.iter().map(encode));
    // A second stream follows on from the first, and moves what that has made.
    let Item::Begin(first, start) = items[0].clone() else {
        unreachable!("a stream begins so")
    };
    let base = Some(first.snapshot.clone());
    let second = [
        Item::Begin(Transfer { base, ..first }, start),
        Item::ParkLink(path("a/f"), 3),
        Item::Remove(path("a/g")),
        Item::Park(path("a"), 2),
        Item::Park(path("b"), 5),
        Item::Turn,
        Item::Unpark(path("b"), 2),
        Item::Unpark(path("a"), 5),
        Item::Unpark(path("b/h"), 3),
        Item::End,
    ];
    bodies.extend(second.iter().map(encode));
    bodies
}

/// Receives the frames with these `bodies`, as `receive_raw` does.
pub fn receive(scratch: &Path, bodies: &[&[u8]]) -> bool {
    let end = borsh::to_vec(&Item::End).expect("encoding to memory cannot fail");
    let streams = bodies
        .split_inclusive(|body| *body == end)
        .flat_map(|bodies| {
            let mut encoder = Encoder::new();
            bodies.iter().for_each(|body| encoder.put(&(), body));
            encoder.pending
        });
    receive_raw(scratch, &Vec::from_iter(streams))
}

/// Receives `streams` into a directory in `scratch`, and says whether all were accepted.
///
/// # Panics
///
/// If anything outside that directory has changed.
pub fn receive_raw(scratch: &Path, mut streams: &[u8]) -> bool {
    let [copy, outside] = ["copy", "outside"].map(|name| scratch.join(name));
    let prepared = fs::create_dir(&copy)
        .and(fs::create_dir(&outside))
        .and(fs::write(outside.join("f"), "x"));
    prepared.expect("the scratch directory is empty");
    let look = || {
        let facts = |own: fs::Metadata| {
            (
                own.ctime(),
                own.ctime_nsec(),
                own.mode(),
                own.uid(),
                own.nlink(),
                own.len(),
            )
        };
        [scratch, &outside, &outside.join("f")].map(|path| path.metadata().map(facts).ok())
    };
    let (before, directory) = (look(), fs::File::open(&copy).expect("it was just made"));
    let mut copy = ReceivedCopy::open(directory.into()).expect("an empty directory takes a copy");
    let mut is_accepted = true;
    while is_accepted && !streams.is_empty() {
        is_accepted = copy.receive(&mut streams, &mut |_| ()).is_ok();
    }
    assert_eq!(look(), before, "a stream has reached outside its directory");
    is_accepted
}

#[cfg(test)]
mod tests {
    use super::*;

    fn accepts(bodies: &[Vec<u8>]) -> bool {
        let scratch = tempfile::tempdir_in("/dev/shm").unwrap();
        receive(
            scratch.path(),
            &Vec::from_iter(bodies.iter().map(Vec::as_slice)),
        )
    }

    #[test]
    fn no_item_leaves_the_copy_by_any_name_or_link() {
        let sample = sample();
        assert!(accepts(&sample));
        let (made, mut tried) = (
            sample
                .iter()
                .position(|own| own.ends_with(b"outside/f"))
                .unwrap(),
            0,
        );
        let names = [
            "b/f",
            "b/g",
            "c",
            "../outside/f",
            "a/../../outside/f",
            "./b/f",
            ".mubfs-received/record",
        ];
        let old = borsh::to_vec("a/f").unwrap();
        for (place, body) in sample.iter().enumerate().skip(made) {
            let Some(at) = body.windows(old.len()).position(|own| own == old) else {
                continue;
            };
            for name in names {
                let mut changed = sample.clone();
                changed[place].splice(at..at + old.len(), borsh::to_vec(name).unwrap());
                assert!(
                    !accepts(&changed) || name == "c" || name.starts_with("b/"),
                    "{name}"
                );
                tried += 1;
            }
        }
        assert!(tried >= 40);
    }

    #[test]
    fn items_in_any_order_and_with_any_bytes_stay_within_the_copy() {
        let (sample, mut rng) = (sample(), fastrand::Rng::with_seed(1));
        let run = |_: &u32| {
            let mut bodies = sample.clone();
            for _ in 0..rng.usize(1..3) {
                let (one, other) = (rng.usize(1..bodies.len()), rng.usize(1..bodies.len()));
                let (at, bytes) = (rng.usize(..bodies[one].len()), b"abcd/.\0\x01\xff");
                match rng.u8(..3) {
                    0 => bodies.insert(other, bodies[one].clone()),
                    _ => bodies[one][at] = bytes[rng.usize(..bytes.len())],
                }
            }
            accepts(&bodies)
        };
        assert!((20..980).contains(&(0..1000).filter(run).count()));
    }
}
