//! The README's quick start, run as it is written.

use std::path::Path;

use kit::{Rig, binary, run};

#[test]
fn the_quick_start_runs() {
    let (_, section) = include_str!("../../README.md")
        .split_once("## Quick start")
        .unwrap();
    let (_, block) = section.split_once("```sh\n").unwrap();
    let (script, _) = block.split_once("```").unwrap();
    let pool = Rig::blank(0);
    std::fs::remove_dir(&pool.mountpoint).unwrap();
    let binaries = Path::new(binary()).parent().unwrap().display();
    let path = format!("{binaries}:{}", std::env::var("PATH").unwrap());
    let outcome = run(pool.program("bash").args(["-ec", script]).env("PATH", path));
    outcome.succeeds().prints("healthy").prints("Rebuilt");
    assert!(!pool.is_mounted());
}
