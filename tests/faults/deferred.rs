//! Parity that folds have deferred: under losses, damage and a pool that fills.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use crate::common::wait_until;
use crate::disks::{Disk, files_in, flip_bit};
use crate::rig::{GROUP_BYTES, PAGE_BYTES, Rig, comes_true, is_errno};

const GROUPS: usize = 20;

impl Rig {
    /// An unmounted pool with three runs on every backend.
    fn with_runs(mut self) -> Rig {
        self.write("large", GROUPS * GROUP_BYTES);
        self.unmount();
        for _ in 0..3 {
            self.mount(&[]);
            let file = File::options().write(true).open(self.pool.path("large"));
            let (file, contents) = (file.unwrap(), self.files.get_mut("large").unwrap());
            for _ in 0..15 * GROUPS {
                let offset = self.rng.usize(..contents.len() / PAGE_BYTES) * PAGE_BYTES;
                let page = &mut contents[offset..][..PAGE_BYTES];
                self.rng.fill(page);
                file.write_all_at(page, offset as u64).unwrap();
            }
            drop(file);
            self.unmount();
        }
        assert!((0..6).all(|index| self.runs(index).len() >= 3));
        self
    }

    fn runs(&self, index: usize) -> Vec<PathBuf> {
        let mut files = files_in(&self.pool.backends[index]);
        files.retain(|path| path.file_stem().is_some_and(|stem| stem == "parity"));
        files
    }
}

#[test]
fn a_rebuild_adds_the_runs_and_still_downloads_halves() {
    let mut rig = Rig::new(6).with_runs();
    rig.pool.lose(2);
    rig.mount(&[]);
    rig.verify();
    let traffic = rig.pool.json("rebuild");
    let bytes = |name: &str| traffic[name].as_u64().unwrap();
    assert_eq!(2 * bytes("downloaded_bytes"), 5 * bytes("rebuilt_bytes"));
    rig.prove_without([0, 1]);
}

#[test]
fn deleted_and_damaged_runs_are_healed() {
    let mut rig = Rig::new(6).with_runs();
    fs::remove_file(rig.runs(0).pop().unwrap()).unwrap();
    let damaged = rig.runs(1).pop().unwrap();
    for offset in [0, damaged.metadata().unwrap().len() / 2] {
        flip_bit(&damaged, offset).unwrap();
    }
    rig.mount(&[]);
    wait_until("the loss is healed unasked", || {
        rig.pool.json("stats")["healed_bytes"].as_u64() > Some(0)
            && rig.pool.status()["state"] == "healthy"
    });
    rig.pool.run("scrub", &[]).succeeds();
    rig.prove_without([4, 5]);
}

#[test]
fn runs_do_not_show_in_df_and_give_way_to_new_data() {
    fill_beside_runs(Rig::on((0..6).map(|_| Disk::tmpfs(48)).collect()));
}

#[test]
fn runs_give_way_to_the_neighbours_on_a_shared_disk() {
    let disk = Disk::tmpfs(6 * 48);
    let backends = (0..6).map(|index| disk.path.join(format!("b{index}")));
    fill_beside_runs(Rig::at(backends.collect(), vec![disk]));
}

fn fill_beside_runs(rig: Rig) {
    let mut rig = rig.with_runs();
    rig.mount(&[]);
    let free_bytes = rig.pool.status()["free_bytes"].as_u64().unwrap();
    let mut file = File::create(rig.pool.path("filler")).unwrap();
    let outcome = std::iter::repeat_with(|| file.write_all(&[1; 1 << 16])).find(Result::is_err);
    assert!(is_errno(&outcome.unwrap(), libc::ENOSPC));
    // The new file's metadata may cost one group. The runs took the room of about two.
    let written = file.metadata().unwrap().len();
    assert!((written..=written + GROUP_BYTES as u64).contains(&free_bytes));
    drop(file);
    rig.patch("large", 0, PAGE_BYTES);
    rig.prove_without([0, 3]);
}

#[test]
fn an_idle_pool_sweeps_its_runs() {
    let mut rig = Rig::new(6).with_runs();
    rig.mount(&[]);
    let deferred_bytes = || rig.pool.status()["backends"][5]["deferred_bytes"].as_u64();
    wait_until("the runs are counted", || deferred_bytes() > Some(0));
    wait_until("they are swept", || {
        (0..6).all(|index| rig.runs(index).is_empty())
    });
    rig.prove_without([2, 3]);
}

#[test]
fn a_run_that_is_cut_short_while_mounted_is_noticed() {
    let mut rig = Rig::new(6).with_runs();
    rig.mount(&[]);
    File::create(rig.runs(0).pop().unwrap()).unwrap();
    assert!(comes_true(|| rig.pool.json("stats")["healed_bytes"]
        .as_u64()
        > Some(0)));
    rig.pool.wait_for_state("healthy");
    rig.prove_without([4, 5]);
}
