//! Reading while a long operation holds a commit up.

use std::fs;

use kit::{Calls, MIB, read_uncached, wait_until};

use crate::pools::gated_rig;

#[test]
fn readers_pass_a_commit_that_waits_for_a_batch_of_a_scrub() {
    let (mut rig, gate) = gated_rig(&[24; 3], 3);
    rig.write("file", MIB);
    rig.remount();
    // The last read of a scrub belongs to its last batch.
    gate.hold(Calls::ReadsAndWrites, "/segment.", u64::MAX);
    rig.scrub_clean();
    let calls = gate.count();
    // This commits that scrub's event, which could otherwise come ahead of the commit below.
    rig.remount();
    gate.hold(Calls::ReadsAndWrites, "/segment.", calls);
    let scrub = rig.start_online("scrub", &[]);
    assert!(gate.stops(&scrub));

    let sync = rig.start_bash(&format!(
        "cd {:?} && touch a-marked-name && sync a-marked-name",
        rig.path("")
    ));
    let has_name = |log: Vec<u8>| log.windows(13).any(|bytes| bytes == b"a-marked-name");
    wait_until("the commit is logged", || {
        (rig.backends.iter()).all(|backend| has_name(fs::read(backend.join("log")).unwrap()))
    });
    for _ in 0..10 {
        assert_eq!(read_uncached(&rig.path("file")).unwrap().len(), MIB);
    }
    assert!(!sync.has_ended(), "the reads waited for the commit");

    gate.open();
    sync.finish().succeeds();
    scrub.finish().succeeds();
    rig.verify_healthy();
}
