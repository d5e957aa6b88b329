//! The systemd units for backups.

use std::fs;

use kit::Rig;

const PACKAGING: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/packaging");

#[test]
fn the_command_in_the_service_makes_a_backup_and_needs_a_target() {
    let pool = Rig::mounted(3, &[]);
    pool.shell("echo text > file");
    let unit = fs::read_to_string(format!("{PACKAGING}/mubfs-backup@.service")).unwrap();
    let command = unit
        .lines()
        .find_map(|line| line.strip_prefix("ExecStart="))
        .unwrap();
    let command = command
        .replace("%f", "mnt")
        .replace("${TARGET}", "\"$TARGET\"");
    pool.bash(&command).exits(2).says("TARGET");
    pool.bash(&format!("OPTIONS='--keep 3' TARGET='a copy'; {command}"))
        .succeeds();
    assert_eq!(fs::read(pool.root.join("a copy/file")).unwrap(), b"text\n");
}
