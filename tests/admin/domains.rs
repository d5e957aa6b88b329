//! What is said of backends that share a disk or a host, or have missed the disk that was meant for them.

use kit::{Disk, MIB, Rig, run};
use serde_json::json;

use crate::pools::{blank_on_three_hosts, pool_with_a_file, url};

#[test]
fn a_third_backend_on_one_host_is_warned_of() {
    let mut rig = blank_on_three_hosts();
    (rig.offline("create", &[]).succeeds()).prints("any 2 may be lost, or 1 host.");
    rig.mount();
    rig.online("status", &[])
        .prints("its 3 hosts are one machine");
    assert_eq!(
        rig.status()["may_lose"],
        json!({"backends": 2, "disks": 2, "hosts": 1})
    );
    let (third, fatal) = (
        url(&rig, 1, 6),
        "3 of them are on the host h1, whose loss would stop the pool",
    );
    let warning = "3 backends would be on the host h1, whose loss would stop the pool";
    (rig.online("reshape", &["--dry-run", "--add", &third])
        .succeeds())
    .says(warning)
    .says(fatal);
    kit::delete_tree(&rig.disks[0].backend());
    rig.wait_for_state("degraded");
    (rig.online("rebuild", &["--onto", &third]).succeeds())
        .says(warning)
        .prints(fatal);
    assert!(
        !rig.online("status", &[])
            .prints(fatal)
            .stdout
            .contains("any 2")
    );
    let status = rig.status();
    assert_eq!(
        (&status["may_lose"]["hosts"], &status["backends"][0]["host"]),
        (&json!(0), &json!("h1"))
    );
    rig.backends[0] = third.into();
}

/// Three partitions of one loop device, mounted at `part1` to `part3`.
struct Partitions<'a>(&'a Rig, String);

impl Partitions<'_> {
    fn new(rig: &Rig) -> Partitions<'_> {
        let attached = rig.bash("truncate -s 200M image && losetup --partscan --find --show image");
        let partitions = Partitions(rig, attached.text().trim().to_owned());
        let script = r#"set -e; for n in 1 2 3; do
            addpart $0 $n $((2048 + (n - 1) * 131072)) 131072
            mknod device$n b $(tr : ' ' < /sys/class/block/${0#/dev/}p$n/dev)
            mkdir part$n
            case $n in
                3) mkfs.btrfs -q --mixed device$n ;;
                *) mkfs.ext4 -q device$n ;;
            esac
            mount device$n part$n
        done"#;
        run(rig.program("bash").args(["-c", script, &partitions.1])).succeeds();
        partitions
    }
}

impl Drop for Partitions<'_> {
    fn drop(&mut self) {
        self.0
            .bash(&format!("umount -l part?; losetup -d {}", self.1));
    }
}

#[test]
fn partitions_of_one_disk_count_as_that_disk() {
    let mut rig = Rig::blank_on((0..3).map(|_| Disk::tmpfs(64)), 3);
    let on_partitions = (1..=3).map(|number| rig.root.join(format!("part{number}/pool")));
    rig.backends.extend(Vec::from_iter(on_partitions));
    let partitions = Partitions::new(&rig);
    let (disk, fatal) = (
        &partitions.1["/dev/".len()..],
        "3 of them share a disk, whose loss would stop",
    );
    (rig.offline("create", &[]).succeeds())
        .says(&format!("share the disk {disk}"))
        .prints(fatal);
    rig.offline("status", &[]).succeeds().prints(fatal);
    let status = rig.status();
    assert_eq!(
        (
            &status["may_lose"]["disks"],
            &status["backends"][5]["disks"]
        ),
        (&json!(0), &json!([disk]))
    );
}

#[test]
fn a_backend_that_lands_on_the_root_disk_is_warned_of_first_and_for_good() {
    let mut rig = pool_with_a_file();
    let typo = rig.root.join("dsik7/p");
    let doubt = format!("{} is not on a disk of its own", typo.display());
    let reshape = rig.online("reshape", &["--add", "dsik7/p"]).succeeds();
    assert!(
        reshape.stderr.lines().next().unwrap().contains(&doubt),
        "{reshape:?}"
    );
    rig.backends.push(typo);
    rig.remount();
    rig.online("status", &[]).succeeds().prints(&doubt);

    let unmounted = Rig::blank_on((0..3).map(|_| Disk::tmpfs(64)), 3);
    unmounted.disks[1].detach();
    let doubt = format!("{} is not on a disk of its own", unmounted.name(1));
    unmounted.offline("create", &[]).succeeds().says(&doubt);
    unmounted.offline("status", &[]).succeeds().prints(&doubt);
}

#[test]
fn directories_on_one_disk_go_on_working() {
    let mut rig = Rig::blank(6);
    let created = rig
        .offline("create", &[])
        .succeeds()
        .prints("but not the one disk that they are all on");
    rig.mount();
    rig.write("file", MIB);
    rig.lose(1);
    let rebuilt = rig.online("rebuild", &[]).succeeds();
    let said = created.stderr + &rebuilt.stderr + &rig.online("status", &[]).text();
    assert!(!said.contains("disk of its own"), "{said}");
}
