//! Damage that is known and not yet healed: it is not forgotten, and not retried without end.

use std::fs;
use std::thread::sleep;
use std::time::Duration;

use kit::{Fault, GROUP_BYTES, Rig, comes_true, read_bytes, used_bytes, wait_until};

use crate::pools::{on_one_disk, with_shim};

/// An unmounted pool whose backend 0 lost its segment, and has got only a part of it back.
fn half_healed() -> Rig {
    let mut rig = with_shim();
    rig.write("large", 12 * GROUP_BYTES);
    rig.unmount();
    fs::remove_file(rig.segment(0)).unwrap();
    let slow = [1, 2, 3].map(|index| rig.inject(index, Fault::Slow));
    rig.mount();
    wait_until("healing has begun", || {
        rig.json("stats")["healed_bytes"].as_u64() > Some(0)
    });
    rig.unmount();
    drop(slow);
    let [healing, whole] = [0, 1].map(|index| used_bytes(&rig.backends[index]));
    assert!(healing + (1 << 20) < whole, "the healing was not cut short");
    rig
}

#[test]
fn healing_that_an_unmount_cuts_short_goes_on_at_the_next_mount() {
    let mut rig = half_healed();
    rig.lose_index();
    rig.mount();
    // Nothing reads or scrubs the file before the losses, as either would find the damage anew.
    rig.wait_for_state("healthy");
    rig.unmount();
    rig.mount_without(&[1, 2], &["-o", "ro"]);
    rig.verify();
}

#[test]
fn a_pool_with_unhealed_damage_is_never_called_healthy() {
    let rig = half_healed();
    assert_eq!(rig.status()["state"], "degraded", "not mounted");
    rig.mount_with(&["-o", "ro"]);
    assert_eq!(rig.status()["state"], "degraded", "read-only");
    rig.unmount();
    let slow = [1, 2, 3].map(|index| rig.inject(index, Fault::Slow));
    rig.mount();
    assert_eq!(rig.status()["state"], "rebuilding");
    drop(slow);
    rig.wait_for_state("healthy");
    rig.scrub_clean();
}

#[test]
fn an_idle_pool_stops_rereading_what_it_cannot_heal() {
    let mut rig = on_one_disk(6);
    rig.write("large", 4 * GROUP_BYTES);
    rig.unmount();
    (0..3).for_each(|index| fs::remove_file(rig.segment(index)).unwrap());
    rig.mount();
    let (pid, mut latest) = (rig.pid(), 0);
    let comes_to_rest = comes_true(|| {
        let before = read_bytes(pid);
        sleep(Duration::from_secs(4));
        latest = read_bytes(pid) - before;
        // One pass over what is left of the file reads 9 MiB.
        latest < GROUP_BYTES as u64
    });
    assert!(comes_to_rest, "it still reads {latest} bytes in 4 s");
    assert_eq!(rig.status()["state"], "degraded");
}
