//! Small filesystems to hold backends, which are unmounted when dropped.

use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use crate::common::run;

pub struct Disk {
    pub path: PathBuf,
    scratch: tempfile::TempDir,
}

impl Disk {
    fn unmounted() -> Disk {
        let scratch = tempfile::tempdir().unwrap();
        let path = scratch.path().canonicalize().unwrap().join("disk");
        fs::create_dir(&path).unwrap();
        Disk { path, scratch }
    }

    pub fn tmpfs(size_mib: u64) -> Disk {
        let (disk, size) = (Disk::unmounted(), format!("size={size_mib}m"));
        let arguments = ["-t", "tmpfs", "-o", &size, "mubfs-test"];
        run(Command::new("mount").args(arguments).arg(&disk.path)).succeeds();
        disk
    }

    pub fn ext4(size_mib: u64) -> Disk {
        let disk = Disk::unmounted();
        let image = disk.scratch.path().join("image");
        let file = fs::File::create(&image).unwrap();
        file.set_len(size_mib << 20).unwrap();
        run(Command::new("mkfs.ext4").arg("-q").arg(&image)).succeeds();
        run(Command::new("mount")
            .arg("-oloop")
            .args([&image, &disk.path]))
        .succeeds();
        disk
    }

    pub fn remount(&self, option: &str) {
        let options = format!("-oremount,{option}");
        run(Command::new("mount").arg(options).arg(&self.path)).succeeds();
    }

    /// Unmounts it even while it is in use, as happens to a disk that is pulled.
    pub fn detach(&self) {
        let _ = Command::new("umount").arg("-l").arg(&self.path).output();
    }

    /// Makes every write hang until the result is dropped.
    pub fn freeze(&self) -> Frozen {
        // The shell thaws the disk when its input ends, so also if the tests are killed.
        let script =
            r#"trap '' INT TERM HUP; fsfreeze -f "$0" && { echo; read _; fsfreeze -u "$0"; }"#;
        let mut shell = Command::new("sh");
        shell.args(["-c", script]).arg(&self.path);
        let shell = shell.stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut frozen = Frozen(shell.spawn().unwrap());
        let mut output = BufReader::new(frozen.0.stdout.take().unwrap());
        assert_eq!(output.read_line(&mut String::new()).unwrap(), 1);
        frozen
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        self.detach();
    }
}

pub struct Frozen(Child);

impl Drop for Frozen {
    fn drop(&mut self) {
        let _ = self.0.wait();
    }
}

/// The files in a directory, in order of name.
pub fn files_in(directory: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(directory).unwrap();
    let mut paths: Vec<_> = entries.map(|entry| entry.unwrap().path()).collect();
    paths.sort();
    paths
}

/// What `du` says of a backend.
pub fn used_bytes(backend: &Path) -> u64 {
    let files = files_in(backend).into_iter();
    let sizes = files.filter_map(|file| Some(file.metadata().ok()?.blocks() * 512));
    sizes.sum()
}

/// Copies a backend's files, over any that have their names. A daemon may be deleting some.
pub fn copy_backend(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for file in files_in(from) {
        let copied = fs::copy(&file, to.join(file.file_name().unwrap()));
        assert!(copied.is_ok() || !file.exists(), "{file:?}: {copied:?}");
    }
}

pub fn flip_bit(path: &Path, offset: u64) -> std::io::Result<()> {
    let file = fs::File::options().read(true).write(true).open(path)?;
    let mut byte = [0];
    file.read_exact_at(&mut byte, offset)?;
    file.write_all_at(&[byte[0] ^ 1], offset)
}
