//! Rebuilds in which the target fetches from its helpers, and what `status` says of their links.
//!
//! A script stands in for ssh. Servers on the host `near` find each other's sockets. The one on `far` has a
//! network namespace of its own, and no server can log in anywhere, so it reaches none and none reaches it.

use std::fs;
use std::path::PathBuf;

use kit::{Disk, GROUP_BYTES, Rig, delete_tree, flip_bit, search_path, wait_until};
use serde_json::{Value, json};

const SSH: &str = r#"
[ -z "$HOST" ] || { echo "ssh: no route from $HOST" >&2; exit 255; }
[ "$1" != -t ] || HOST=${2#ssh://} exec sh -c "$3"
case " $* " in *far\ *) export HOST=far;; *) export HOST=near;; esac
[ $HOST = near ] || exec unshare --net mubfs serve
exec mubfs serve
"#;

/// A pool with a file of whole stripes. Each letter of `hosts` puts a backend `n`ear, `f`ar, or on the `l`ocal machine.
fn pool(hosts: &str, flags: &[&str], options: &'static str) -> Rig {
    let mut rig = Rig::blank_sharing(Disk::tmpfs(128 * hosts.len() as u64), hosts.len());
    let (root, path) = (rig.root.display(), search_path());
    let script = format!("#!/bin/sh\nPATH={root}:{path}{SSH}");
    fs::write(rig.root.join("script"), script).unwrap();
    // A file cannot be executed while another test's child has it open for writing, so `install` makes a copy.
    rig.bash("install script ssh").succeeds();
    (rig.environment).push(("MUBFS_RSH".into(), rig.root.join("ssh").into()));
    for (backend, host) in rig.backends.iter_mut().zip(hosts.chars()) {
        match host {
            'n' => *backend = format!("ssh://near{}", backend.display()).into(),
            'f' => *backend = format!("ssh://far{}", backend.display()).into(),
            _ => {}
        }
    }
    rig.options = options;
    rig.offline("create", flags).succeeds();
    rig.mount();
    rig.write("file", 6 * GROUP_BYTES);
    rig
}

fn directory(rig: &Rig, index: usize) -> PathBuf {
    rig.disks[0].path.join(format!("b{index}"))
}

/// For each byte rebuilt: what went between backends, what the client sent, and what it fetched.
fn routes(traffic: &Value) -> [f64; 3] {
    let bytes = |name: &str| traffic[format!("{name}_bytes")].as_f64().unwrap();
    ["forwarded", "client_sent", "client_fetched"]
        .map(|name| (20.0 * bytes(name) / bytes("rebuilt")).round() / 20.0)
}

fn rebuild(rig: &Rig, lost: &[usize], flags: &[&str]) -> [f64; 3] {
    (lost.iter()).for_each(|index| delete_tree(&directory(rig, *index)));
    routes(
        &rig.run("rebuild", &[flags, &["--json"]].concat())
            .succeeds()
            .json(),
    )
}

#[test]
fn targets_repair_decode_and_copy_by_themselves() {
    let mut rig = pool("nnnnnn", &[], "forward");
    assert_eq!(rebuild(&rig, &[1], &[]), [2.5, 0.0, 0.0]);
    assert_eq!(rebuild(&rig, &[0, 4], &[]), [4.0, 0.0, 0.0]);
    let new = format!("{}.new", rig.name(2));
    let flags = ["--replace", rig.name(2), "--onto", &new];
    assert_eq!(rebuild(&rig, &[], &flags), [1.0, 0.0, 0.0]);
    rig.backends[2] = new.into();
    rig.prove_without([3, 5]);
}

#[test]
fn other_codes_forward_too() {
    for (hosts, flags, between) in [
        ("nnnnn", &["--code", "base"], 3.0),
        ("nnnnnl", &["--parity", "3"], 2.0),
    ] {
        let mut rig = pool(hosts, flags, "forward");
        assert_eq!(rebuild(&rig, &[2], &[]), [between, 0.0, 0.0]);
        rig.prove_without([0, 1]);
    }
}

#[test]
fn a_backend_that_returns_catches_up_from_its_peers() {
    let mut rig = pool("nnnnnn", &[], "forward");
    rig.unmount();
    rig.mount_without(&[3], &[]);
    rig.patch("file", 0, 2 * GROUP_BYTES);
    rig.remount();
    rig.wait_for_state("healthy");
    assert_eq!(routes(&rig.json("stats")["repair"]), [2.5, 0.0, 0.0]);
    rig.prove_without([0, 1]);
}

#[test]
fn a_rebuild_forwards_only_if_it_is_asked_to() {
    let mut rig = pool("nnnnnn", &[], "");
    assert_eq!(rebuild(&rig, &[1], &["--forward"]), [2.5, 0.0, 0.0]);
    assert_eq!(rig.status()["forwarding"], Value::Null);
    assert_eq!(rebuild(&rig, &[2], &[]), [0.0, 1.0, 2.5]);
    rig.while_unmounted(|rig| assert_eq!(rebuild(rig, &[3], &["--forward"]), [2.5, 0.0, 0.0]));
    rig.prove_without([0, 5]);
}

#[test]
fn the_client_supplies_the_helpers_that_a_target_cannot_reach() {
    let mut rig = pool("nnnnfl", &[], "forward");
    assert_eq!(rebuild(&rig, &[0], &[]), [1.5, 1.0, 1.0]);
    assert_eq!(rebuild(&rig, &[4], &[]), [0.0, 1.0, 2.5]);
    rig.prove_without([1, 2]);
}

#[test]
fn damage_that_a_target_meets_is_counted_and_healed() {
    let mut rig = pool("nnnnnn", &[], "forward");
    // The first block, after the header and two pages of entries.
    let segment = directory(&rig, 4).join("segment.00000000");
    rig.while_unmounted(|_| (3..11).for_each(|page| flip_bit(&segment, page << 12).unwrap()));
    let [between, sent, _] = rebuild(&rig, &[1], &[]);
    assert!(between == 2.5 && sent < 0.1);
    let helper = |field| rig.status()["backends"][4][field].as_u64().unwrap();
    assert!(helper("checksum_errors") > 0);
    wait_until("the helper is healed", || helper("healed_bytes") > 0);
    rig.prove_without([0, 2]);
}

#[test]
fn status_says_who_cannot_forward_and_what_to_run() {
    let rig = pool("nfl", &[], "forward");
    let links = || rig.status()["forwarding"]["unreachable"].clone();
    wait_until("both links are down", || links()[1].is_object());
    assert_eq!(
        [&links()[0]["from"], &links()[0]["to"]],
        [&json!(0), &json!(1)]
    );
    assert_eq!(rig.status()["forwarding"]["unable"][0]["index"], 2);
    let [near, far, local] = [0, 1, 2].map(|index| rig.name(index));
    let shown = (rig.online("status", &[]).succeeds().prints("healthy"))
        .prints(&format!("Backend 1 ({far}) cannot reach 0 ({near}): "))
        .prints("no route from far")
        .prints(&format!(
            "Backend 2 ({local}) cannot forward: it is a directory"
        ));
    let mut commands = shown.stdout.lines().filter(|line| line.contains(" -t "));
    for host in ["near", "far"] {
        (rig.bash(commands.next().unwrap())).says(&format!("no route from {host}"));
    }
}
