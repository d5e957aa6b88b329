//! The figures of `stats` and `rebuild`: what they compare, and resetting them.

use kit::{BLOCK_BYTES, Host, MIB, Rig, STRIPE_BYTES};
use serde_json::Value;

fn pool_with_a_file() -> Rig {
    let mut rig = Rig::on_disks(Host::Tmpfs, &[64; 8], 6);
    rig.write("file", 12 * MIB);
    rig
}

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap_or_else(|| panic!("{value}"))
}

/// The counters `parts` of `traffic`, each divided by the counter `whole`.
fn per_byte<const N: usize>(traffic: &Value, whole: &str, parts: [&str; N]) -> [f64; N] {
    let bytes = |name: &str| number(&traffic[format!("{name}_bytes")]);
    parts.map(|name| (100.0 * bytes(name) / bytes(whole)).round() / 100.0)
}

fn metric(rig: &Rig, name: &str) -> f64 {
    let text = rig.online("stats", &["--prometheus"]).text();
    let start = format!("mubfs_{name}_bytes_total{{");
    let line = text.lines().find(|line| line.starts_with(&start));
    line.unwrap().rsplit_once(' ').unwrap().1.parse().unwrap()
}

#[test]
fn a_replacement_is_a_copy_for_reed_solomon_too() {
    let mut rig = pool_with_a_file();
    let new = [6, 7].map(|disk| rig.backend_on(disk));
    let [first, second] = [0, 1].map(|index| new[index].to_str().unwrap());
    let both = ["--replace", rig.name(0), "--replace", rig.name(1)];
    (rig.online(
        "rebuild",
        &[&both[..], &["--onto", first, "--onto", second]].concat(),
    ))
    .succeeds()
    .prints("1.00 bytes per byte (Reed-Solomon: 1.00). The bound for these helpers is 1.00");
    rig.backends[..2].clone_from_slice(&new);
    rig.prove_without([2, 3]);
}

#[test]
fn an_update_with_a_backend_away_is_compared_with_the_same_update() {
    let mut rig = pool_with_a_file();
    rig.unmount();
    rig.mount_without(&[5], &[]);
    rig.patch("file", 0, BLOCK_BYTES);
    let update = &rig.json("stats")["update"];
    let names = [
        "shipped",
        "bound",
        "reed_solomon",
        "client_sent",
        "client_fetched",
    ];
    assert_eq!(per_byte(update, "data", names), [1.0, 1.0, 1.6, 2.0, 1.0]);
    assert_eq!(update["bound_ratio"], 1.0);
    rig.online("stats", &[]).prints("1.00          1.60   1.00");
}

#[test]
fn fresh_stripes_are_sent_with_their_parity() {
    let rig = pool_with_a_file();
    // A commit pads its last stripe.
    let [sent] = per_byte(&rig.json("stats"), "fresh", ["fresh_sent"]);
    assert!((1.5..2.0).contains(&sent), "{sent}");
    assert!(metric(&rig, "fresh_sent") >= 1.5 * metric(&rig, "fresh"));
    (rig.online("stats", &[])).prints(&format!("MiB ({sent:.2})"));
}

#[test]
fn the_client_of_local_backends_carries_a_whole_rebuild() {
    let rig = pool_with_a_file();
    rig.lose(3);
    let names = ["client_sent", "client_fetched", "forwarded"];
    assert_eq!(
        per_byte(&rig.json("rebuild"), "rebuilt", names),
        [1.0, 2.5, 0.0]
    );
    let repair = &rig.json("stats")["repair"];
    for name in names {
        let expected = number(&repair[format!("{name}_bytes")]);
        assert_eq!(metric(&rig, &format!("repair_{name}")), expected);
    }
    (rig.online("stats", &[]).prints("CLIENT FETCHED")).prints("MiB (2.50)");
    rig.bash("mubfs stats --watch mnt | head -n 11")
        .prints("BETWEEN/s");
    rig.lose(3);
    (rig.online("rebuild", &["--forward"]).succeeds()).says("nothing was forwarded");
}

#[test]
fn a_reset_starts_the_counts_anew_and_leaves_those_of_monitors_alone() {
    let mut rig = pool_with_a_file();
    let before = rig
        .online("stats", &["--reset", "--json"])
        .succeeds()
        .json();
    let (fresh_bytes, after) = (number(&before["fresh_bytes"]), rig.json("stats"));
    assert!(fresh_bytes > 0.0 && before["reset_unix_seconds"].is_null());
    assert!(after["reset_unix_seconds"].is_u64());
    assert_eq!(after["fresh_bytes"], 0);
    assert!(number(&after["backends"][0]["written_bytes"]) < MIB as f64);
    assert_eq!(metric(&rig, "fresh"), fresh_bytes);
    let watched = rig
        .bash("mubfs stats --watch --json mnt | head -n 1")
        .json();
    assert_eq!(number(&watched["fresh_bytes"]), fresh_bytes);
    for _ in 0..2 {
        rig.patch("file", STRIPE_BYTES, BLOCK_BYTES);
        assert_eq!(rig.json("stats")["update"]["data_bytes"], BLOCK_BYTES);
        rig.online("stats", &["--reset"])
            .prints("since the reset at");
    }
    rig.online("stats", &["--reset", "--watch"]).exits(2);
}

#[test]
fn a_backend_that_joins_again_after_a_reset_counts_from_its_return() {
    let mut rig = pool_with_a_file();
    rig.online("stats", &["--reset"]).succeeds();
    rig.take_away(0);
    rig.wait_for_state("degraded");
    rig.bring_back(0);
    rig.wait_for_state("healthy");
    rig.write("larger", 40 * MIB);
    let sent = number(&rig.json("stats")["backends"][0]["written_bytes"]);
    assert!(sent >= 10.0 * MIB as f64, "{sent}");
}

#[test]
fn a_small_disk_is_rebuilt_as_plan_says_and_with_less_than_decoding() {
    let sizes = [64, 64, 64, 64, 64, 32];
    // Decoding fetches four whole columns for one that is little more than parity.
    let decoding = 8.5;
    for code in ["coupled", "base"] {
        let disks = sizes.map(|mib| kit::Disk::new(Host::Tmpfs, mib));
        let mut rig = Rig::blank_on(disks, 6);
        rig.offline("create", &["--code", code]).succeeds();
        rig.mount();
        rig.fill("file");
        rig.lose(5);
        let [fetched] = per_byte(&rig.json("rebuild"), "rebuilt", ["downloaded"]);
        let plan = format!("mubfs plan --json --code {code} 64M 64M 64M 64M 64M 32M");
        let planned = number(&rig.bash(&plan).json()["worst_repair_ratio"]);
        assert!(
            fetched < decoding && (fetched / planned - 1.0).abs() < 0.1,
            "{code}: {fetched} {planned}"
        );
        rig.prove_without([0, 1]);
    }
}
