//! What `mubfs reshape` shows, picks and refuses.

use std::fs;

use kit::{Host, MIB, Rig, run};
use serde_json::json;

#[test]
fn a_dry_run_foretells_the_result_and_changes_nothing() {
    let mut rig = Rig::on_disks(Host::Tmpfs, &[128; 6], 3);
    rig.write_unsynced("file", 10 * MIB);
    let change = |flags: &'static [&str]| (&[3, 4, 5][..], &[][..], flags);
    (rig.reshape(change(&["--parity", "2", "--dry-run"]))
        .succeeds())
    .prints("4+2, coupled code")
    .prints("1.25")
    .prints("10.00 MiB would move");
    rig.unmount();
    let superblock = |rig: &Rig| fs::read(rig.backend_on(0).join("superblock.0")).unwrap();
    let before = superblock(&rig);
    let forecast = rig
        .reshape(change(&["--parity", "2", "--dry-run", "--json"]))
        .json();
    assert!(superblock(&rig) == before && rig.names_on(3).is_empty());
    let result = rig.reshape(change(&["--parity", "2", "--json"])).json();
    for name in ["backends", "block_size", "code", "moved_bytes", "fstab"] {
        assert_eq!(forecast[name], result[name]);
    }
    assert_eq!(result["moved_bytes"], 10 * MIB);
    let [foretold, usable] = [&forecast, &result].map(|own| own["usable_bytes"].as_f64().unwrap());
    assert!((usable / foretold - 1.0).abs() < 0.02);
    let names = Vec::from_iter(rig.backends.iter().map(|path| path.to_str().unwrap()));
    assert!(
        result["fstab"]
            .as_str()
            .unwrap()
            .starts_with(&format!(",{} ", names.join(",")))
    );
}

#[test]
fn settings_that_were_chosen_by_hand_are_kept() {
    let mut pool = Rig::create(6, &["--block-size", "4K"]);
    let shape = |pool: &Rig, flags: &[&str]| {
        let result = pool
            .offline("reshape", &[&["--json"], flags].concat())
            .succeeds()
            .json();
        json!([result["parity"], result["code"], result["block_size"]])
    };
    assert_eq!(shape(&pool, &["--parity", "1"]), json!([1, "base", 4096]));
    assert_eq!(
        shape(&pool, &["--parity", "2"]),
        json!([2, "coupled", 4096])
    );
    assert_eq!(
        shape(&pool, &["--block-size", "32K"]),
        json!([2, "coupled", 32768])
    );
    // The one code with a single parity has no such blocks.
    assert_eq!(shape(&pool, &["--parity", "1"]), json!([1, "base", 4096]));
    assert_eq!(
        shape(&pool, &["--parity", "2"]),
        json!([2, "coupled", 32768])
    );
    assert_eq!(shape(&pool, &["--code", "base"]), json!([2, "base", 4096]));
    assert_eq!(shape(&pool, &["--add", "b6"]), json!([2, "base", 4096]));
    pool.backends.push(pool.root.join("b6"));
    pool.offline("reshape", &[])
        .succeeds()
        .prints("5+2, base code, 4 KiB blocks already");
}

#[test]
fn slips_are_refused_with_their_cause() {
    let (pool, other) = (Rig::mounted(3, &[]), Rig::create(2, &[]));
    fs::create_dir(pool.root.join("taken")).unwrap();
    fs::write(pool.root.join("taken/file"), "mine").unwrap();
    let stranger = other.backends[0].to_str().unwrap();
    for (flags, cause) in [
        (&["--add", "taken"][..], "not empty"),
        (&["--add", stranger], "holds a backend of pool"),
        (&["--add", "new", "--add", "new"], "given twice"),
        (&["--add", "b0", "--remove", "b0"], "given twice"),
        (&["--add", "b0/inner"], "is inside"),
        (&["--add", "mnt/inner"], "keep them apart"),
        (&["--remove", "b9"], "not a backend of this pool"),
        (&["--remove", "b0", "--remove", "b1"], "2 to 32 backends"),
        (&["--parity", "3"], "less than 3"),
        (&["--code", "coupled"], "4 to 12 backends"),
    ] {
        pool.online("reshape", flags).exits(1).says(cause);
    }
    let bound = pool.root.join("bound");
    fs::create_dir(&bound).unwrap();
    rustix::mount::mount_bind(&pool.mountpoint, &bound).unwrap();
    let through_bind = pool.online("reshape", &["--add", "bound/inner"]);
    rustix::mount::unmount(&bound, rustix::mount::UnmountFlags::DETACH).unwrap();
    through_bind.exits(1).says("keep them apart");
    assert!(!pool.root.join("new").exists() && !pool.backends[0].join("array.1").exists());
    pool.unmount();
    pool.mount_with(&["-o", "ro"]);
    pool.online("reshape", &["--add", "new"])
        .exits(1)
        .says("read-only");
}

#[test]
fn a_reshaped_backend_is_still_known_for_what_it_is() {
    let mut pool = Rig::mounted(3, &[]);
    let id = pool.status()["pool"].clone();
    (pool
        .online("reshape", &["--add", "b3", "--remove", "b0"])
        .succeeds())
    .prints("may be taken out")
    .prints("fuse.mubfs");
    pool.backends[0] = pool.root.join("b3");
    assert_eq!(pool.status()["pool"], id);
    pool.try_mount(&[]).exits(1).says("already mounted");
    assert!(!pool.offline("status", &["--json"]).json()["pid"].is_null());
    pool.unmount();
    pool.offline("create", &[])
        .exits(1)
        .says(id.as_str().unwrap());
    // Releases that know no arrays find a flag that they refuse.
    for backend in &pool.backends {
        assert_eq!(fs::read(backend.join("superblock.0")).unwrap()[12], 8);
    }
    let inner = pool.backends.iter().map(|backend| backend.join("array.1"));
    run(pool.command("scrub", &[]).args(inner)).exits(1);
    pool.scrub_clean();
}

#[test]
fn the_users_files_beside_a_backend_stay_and_hinder_nothing() {
    let mut rig = Rig::on_disks(Host::Tmpfs, &[64; 5], 3);
    rig.write_unsynced("file", MIB);
    let notes = [0, 1].map(|disk| rig.backend_on(disk).join("README"));
    fs::write(&notes[0], "mine").unwrap();
    rig.reshape((&[3], &[], &[])).succeeds();
    fs::write(&notes[1], "mine").unwrap();
    rig.reshape((&[4], &[], &[])).succeeds();
    rig.verify_without(1);
    rig.reshape((&[], &[1], &[])).succeeds();
    assert_eq!(rig.names_on(1), ["README"]);
    assert!(notes.iter().all(|note| fs::read(note).unwrap() == b"mine"));
}
