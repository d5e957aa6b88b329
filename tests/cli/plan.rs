//! `mubfs plan`.

use std::process::Command;

use kit::{Outcome, binary, run};

fn plan(words: &str) -> Outcome {
    run(Command::new(binary()).arg("plan").args(words.split(' ')))
}

#[test]
fn uneven_disks_come_close_to_the_bound() {
    let forecast = plan("--json 8T 8T 8T 4T 4T 4T").succeeds().json();
    let usable_tib = forecast["usable_bytes"].as_f64().unwrap() / (1u64 << 40) as f64;
    assert!((19.5..20.0).contains(&usable_tib), "{forecast}");
    assert_eq!(forecast["raid_bytes"], 16u64 << 40);
    assert_eq!(forecast["bound_bytes"], 20u64 << 40);
    assert_eq!(forecast["update_ratio"], 1.25);
    assert_eq!(forecast["repair_ratio"], 2.5);
    assert_eq!(forecast["block_size"], 32 << 10);
}

#[test]
fn repair_stands_beside_the_bounds_for_its_helpers_and_for_all() {
    let disks = ["1T"; 9].join(" ");
    for (flags, helpers, ratio) in [("--code base --parity 3", 6, 6.0), ("--parity 3", 7, 3.5)] {
        let forecast = plan(&format!("--json {flags} {disks}")).succeeds().json();
        assert_eq!(forecast["repair_helpers"], helpers);
        assert_eq!(forecast["repair_ratio"], ratio);
        assert_eq!(forecast["repair_bound_ratio"], ratio);
        assert_eq!(forecast["all_helpers_repair_bound_ratio"], 8.0 / 3.0);
    }
    let shown = plan(&format!("--parity 3 {disks}")).succeeds();
    shown.prints("from 7 of the other 8").prints("2.67");
}

#[test]
fn the_worst_disk_is_named_where_disks_differ() {
    let disks = "8TB 8TB 8TB 8TB 4TB 8TB";
    let forecast = plan(&format!("--json {disks}")).succeeds().json();
    assert_eq!(forecast["worst_repair_ratio"], 5.0);
    assert_eq!(forecast["disk_repair_ratios"][4], 5.0);
    assert_eq!(forecast["disk_repair_ratios"][5], 2.25);
    plan(disks).prints("The worst disk is one of 4.00 TB, at about 5.00");
    assert!(!plan("8T 8T 8T 8T").text().contains("worst"));
}

#[test]
fn the_code_is_coupled_wherever_the_other_settings_allow() {
    for (flags, disks, code) in [
        ("--parity 3", ["1T"; 12].join(" "), "coupled"),
        ("--parity 10", ["1T"; 12].join(" "), "coupled"),
        ("--parity 3", ["1T"; 13].join(" "), "base"),
        ("--parity 3", ["1T"; 4].join(" "), "base"),
        ("--parity 3 --block-size 4K", ["1T"; 6].join(" "), "coupled"),
        ("--parity 3 --block-size 4K", ["1T"; 9].join(" "), "base"),
        // Room for a group of the base code, which is half as large.
        ("--parity 3", ["6200K"; 9].join(" "), "base"),
    ] {
        let forecast = plan(&format!("--json {flags} {disks}")).succeeds().json();
        assert_eq!(forecast["code"], code, "{flags} {disks}");
    }
    for flags in ["--block-size 4K --code coupled", "--block-size 8K"] {
        (plan(&format!("--parity 3 {flags} {}", ["1T"; 9].join(" "))))
            .exits(1)
            .says("128K or 64K or 32K");
    }
}

#[test]
fn the_reading_of_each_size_is_shown() {
    let shown = plan("8TB 8T 500g").succeeds().prints("RAID 5");
    shown
        .prints("8.00 TB (7.28 TiB)")
        .prints("8.80 TB (8.00 TiB)")
        .prints("(500.00 GiB)");
}

#[test]
fn the_index_and_the_memory_follow_the_size_of_the_pool() {
    let needs = |size: &str| {
        let forecast = plan(&format!("--json {}", [size; 6].join(" ")))
            .succeeds()
            .json();
        ["index_bytes", "memory_bytes"].map(|name| forecast["needs"][name].as_f64().unwrap())
    };
    for (small, large) in needs("2TB").into_iter().zip(needs("20TB")) {
        assert!((9.9..10.1).contains(&(large / small)), "{small} {large}");
    }
    plan("20TB 20TB 20TB")
        .succeeds()
        .prints("its index takes about")
        .prints("for each million files");
}

#[test]
fn no_more_of_a_disk_is_promised_than_the_format_can_use() {
    let disks = ["1P"; 6].join(" ");
    plan(&disks)
        .succeeds()
        .prints("672.00 TiB")
        .prints("TiB of a disk");
}

#[test]
fn nonsense_is_refused() {
    plan("8T eight").exits(2).says("expected a size");
    plan("8T 99999999P").exits(2).says("less than 16 EiB");
    plan("15E 15E").exits(1).says("less than 16 EiB");
    plan("8 8 8").exits(1).says("too small");
    plan("8T").exits(1).says("2 to 32");
    plan(&["1T"; 300].join(" ")).exits(1).says("2 to 32");
    plan("--parity 18446744073709551615 8T 8T")
        .exits(1)
        .says("parity must be");
    plan("--block-size 15E 8T 8T")
        .exits(1)
        .says("block size must be");
    plan("8E 7E").succeeds();
}
