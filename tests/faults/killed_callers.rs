//! Programs that are killed while they wait in an outage.

use kit::{Fault, TIMEOUT, run, start, wait_until_stuck};
use rustix::process::Signal;

use crate::waiting::pausable;

/// Each makes a different request wait.
const PROGRAMS: [&str; 7] = [
    "dd if=mnt/large of=/dev/null bs=1M",
    "dd if=mnt/large of=/dev/null bs=1M iflag=direct",
    "dd if=mnt/large of=/dev/null bs=4K iflag=direct",
    "dd if=/dev/zero of=mnt/written bs=4K count=1 conv=notrunc,nocreat",
    "fallocate -l 10M mnt/allocated",
    "mkdir mnt/parent/new",
    "sync mnt/large",
];

#[test]
fn a_program_that_waits_in_an_outage_can_be_killed() {
    let mut rig = pausable("timeout=3,wait=3600");
    rig.write("written", 10_000);
    rig.write("allocated", 10_000);
    run(rig.program("mkdir").arg("mnt/parent")).succeeds();
    rig.sync();
    let paused = rig.inject_everywhere(Fault::Pause);
    run(rig.program("mkdir").arg("mnt/uncommitted")).succeeds();
    rig.wait_for_outage(true);
    let mut bystander = rig.program("dd");
    let bystander =
        start(bystander.args(["if=mnt/large", "of=/dev/null", "iflag=direct", "count=1"]));
    for line in PROGRAMS {
        let words = Vec::from_iter(line.split(' '));
        let program = start(rig.program(words[0]).args(&words[1..]));
        // A request that the daemon has yet to read would end with the signal anyway.
        wait_until_stuck(program.id());
        assert!(!program.has_ended(), "{line}");
        program.process.signal(Signal::KILL);
        assert!(program.process.ends_within(TIMEOUT / 6), "{line}");
    }
    assert!(!bystander.has_ended());
    drop(paused);
    bystander.finish().succeeds();
    rig.wait_for_state("healthy");
    assert!(rig.path("uncommitted").exists() && !rig.path("parent/new").exists());
    rig.verify();
}
