//! The life of a pool on remote backends.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use kit::{noise, run, wait_until, write_synced};

use crate::assert_holds;
use crate::sshd::Remote;

#[test]
fn six_remote_backends_survive_the_loss_of_two_twice() {
    let remote = Remote::blank(6);
    let (pool, path) = (&remote.pool, remote.pool.path("file"));
    remote.create_and_mount(&[]);
    let mut bytes = noise(1, 6 << 20);
    write_synced(&path, &bytes);
    let file = File::options().write(true).open(&path).unwrap();
    for (seed, offset) in (2..).zip((1000..5 << 20).step_by(300_001)) {
        let patch = noise(seed, 40_000);
        file.write_all_at(&patch, offset as u64).unwrap();
        bytes[offset..][..patch.len()].copy_from_slice(&patch);
    }
    file.sync_all().unwrap();
    drop(file);

    pool.kill();
    [1, 4].into_iter().for_each(|index| remote.lose(index));
    pool.mount().says("degraded");
    assert_holds(&path, &bytes);
    let lost = &pool.status()["backends"][4];
    assert_eq!(lost["state"], "missing");
    assert_eq!(lost["path"], pool.backends[4].to_str().unwrap());
    pool.try_mount(&[]).exits(1).says("already mounted");
    pool.online("rebuild", &[]).succeeds();
    pool.scrub_clean();
    pool.unmount();

    [0, 2].into_iter().for_each(|index| remote.lose(index));
    pool.lose_index();
    pool.offline("rebuild", &[]).succeeds();
    pool.scrub_clean();
    pool.mount();
    assert_holds(&path, &bytes);
    pool.unmount();
}

#[test]
fn a_pool_on_remote_backends_is_reshaped() {
    let mut remote = Remote::blank(6);
    let added = remote.pool.backends.split_off(3);
    let (path, bytes) = (remote.pool.path("file"), noise(1, 6 << 20));
    remote.create_and_mount(&[]);
    write_synced(&path, &bytes);
    let mut reshape = remote
        .pool
        .command("reshape", &["--parity", "2", "--remove"]);
    reshape.arg(remote.pool.backends.remove(0));
    (added.iter()).for_each(|backend| _ = reshape.arg("--add").arg(backend));
    (run(reshape.arg(&remote.pool.mountpoint)).succeeds()).prints("3+2");
    assert_eq!(fs::read_dir(remote.file("b0")).unwrap().count(), 0);
    assert!(!remote.file("b1/log").exists());
    remote.pool.backends.extend(added);
    remote.pool.unmount();
    [1, 4].into_iter().for_each(|index| remote.lose(index));
    remote.pool.offline("rebuild", &[]).succeeds();
    [2, 3].into_iter().for_each(|index| remote.lose(index));
    remote.pool.mount();
    assert_holds(&path, &bytes);
    remote.pool.unmount();
}

#[test]
fn local_and_remote_backends_mix_and_change_places() {
    let mut remote = Remote::blank(4);
    let odd = remote.file("$(touch hacked) `x`;'\"%20 -o");
    remote.pool.backends[0] = remote.file("b0");
    remote.pool.backends[3] = remote.url(&odd);
    let created = remote.pool.offline("create", &[]).succeeds();
    let (local, url) = (&remote.pool.backends[0], &remote.pool.backends[1]);
    created.says(&format!("{}, {}", local.display(), url.display()));
    remote.pool.mount();
    let bytes = noise(1, 1 << 20);
    write_synced(&remote.pool.path("file"), &bytes);
    remote.pool.unmount();
    assert!(odd.join("log").exists() && !remote.file("hacked").exists());

    remote.pool.backends = vec![odd, remote.url(&remote.file("b0"))];
    remote.pool.mount();
    assert_holds(&remote.pool.path("file"), &bytes);
    let onto = ["new1", "new2"].map(|name| remote.url(&remote.file(name)));
    let [first, second] = onto.each_ref().map(|url| url.to_str().unwrap());
    let flags = ["--onto", first, "--onto", second];
    remote.pool.online("rebuild", &flags).succeeds();
    remote.pool.scrub_clean();
    remote.pool.unmount();
}

#[test]
fn a_site_that_is_away_costs_one_login_and_leaves_no_process() {
    let mut remote = Remote::blank(3);
    remote.pool.offline("create", &[]).succeeds();
    let (ssh, pids) = (remote.ssh(), remote.file("pids"));
    remote.wrap(&format!("echo $$ >> {pids:?}; exec {ssh} \"$@\""));
    let pool = &remote.pool;
    pool.mount();
    fs::rename(remote.file("b1"), remote.file("away")).unwrap();
    pool.wait_for_state("degraded");
    let logins = || fs::read_to_string(&pids).unwrap();
    wait_until("the old ssh is reaped and a new one runs", || {
        let exists = |pid: &&str| fs::exists(format!("/proc/{pid}")).unwrap();
        logins().lines().count() == 4 && logins().lines().filter(exists).count() == 3
    });
    std::thread::sleep(std::time::Duration::from_millis(1500));
    fs::rename(remote.file("away"), remote.file("b1")).unwrap();
    pool.wait_for_state("healthy");
    assert_eq!(logins().lines().count(), 4);
    pool.unmount();
}
