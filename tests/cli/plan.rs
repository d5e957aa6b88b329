//! `mubfs plan`.

use std::process::Command;

use crate::common::{MUBFS, Outcome, run};

fn plan(words: &str) -> Outcome {
    run(Command::new(MUBFS).arg("plan").args(words.split(' ')))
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
fn the_base_code_repairs_as_reed_solomon_does() {
    let forecast = plan("--json --parity 3 1T 1T 1T 1T 1T 1T 1T 1T 1T")
        .succeeds()
        .json();
    assert_eq!(forecast["code"], "base");
    assert_eq!(forecast["repair_ratio"], 6.0);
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
