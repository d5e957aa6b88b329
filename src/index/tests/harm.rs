//! What can happen to the files of an index. A worker may be removing them meanwhile.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

/// Files with their contents.
pub type Backup = Vec<(PathBuf, Vec<u8>)>;

pub fn back_up(path: &Path) -> Backup {
    let Ok(entries) = fs::read_dir(path) else {
        return Vec::from_iter(fs::read(path).ok().map(|bytes| (path.to_owned(), bytes)));
    };
    let mut files: Backup = entries.flatten().flat_map(|e| back_up(&e.path())).collect();
    files.sort();
    files
}

/// Writes the files back, in place where they still exist.
pub fn restore(backup: &Backup) {
    for (path, bytes) in backup {
        let _ = fs::create_dir_all(path.parent().unwrap()).and_then(|()| fs::write(path, bytes));
    }
}

pub fn at_random(directory: &Path, older: &Backup, rng: &mut fastrand::Rng) {
    match rng.u8(..10) {
        0 => drop(fs::remove_dir_all(directory)),
        1 => restore(older),
        2 => {
            let _ = fs::remove_dir_all(directory);
            restore(older);
        }
        _ => {
            let mut files = back_up(directory);
            files.retain(|(_, bytes)| !bytes.is_empty());
            let any_will_do = rng.u8(..3) == 0;
            files.retain(|(path, _)| {
                any_will_do
                    || ["db", "leaves", "journal"]
                        .iter()
                        .any(|own| path.ends_with(own))
            });
            if let Some((path, bytes)) = rng.choice(&files) {
                let _ = damage(path, bytes, rng);
            }
        }
    }
}

fn damage(path: &Path, bytes: &[u8], rng: &mut fastrand::Rng) -> std::io::Result<()> {
    let file = fs::File::options().write(true).open(path)?;
    // The end of a segment is zeros, where damage changes nothing.
    let used = bytes.iter().rposition(|byte| *byte != 0).unwrap_or(0);
    let [at, other] = [(); 2].map(|()| rng.usize(..=used));
    match rng.u8(..6) {
        0 => file.set_len(at as u64),
        1 => file.write_all_at(&[0; 4096], at as u64),
        2 => file.write_all_at(&bytes[other..], at as u64),
        _ => file.write_all_at(&[bytes[at] ^ (1 << rng.u8(..8))], at as u64),
    }
}
