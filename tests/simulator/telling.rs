//! Events and counts of errors, which are stored with the metadata.

use mubfs::fs::EventKind;
use mubfs::pool::Access;

use crate::machine::Presence;
use crate::rig::{FOUR_TWO, Rig};
use crate::scenes::SEGMENT;

fn kinds(rig: &Rig) -> Vec<EventKind> {
    rig.filesystem()
        .events()
        .iter()
        .map(|event| event.kind)
        .collect()
}

#[test]
fn events_and_counts_outlive_a_power_loss_and_two_backends() {
    let mut rig = Rig::filled(FOUR_TWO, 1);
    rig.filesystem().look_for_events();
    rig.machine().set_presence(1, Presence::Unplugged);
    rig.pool().tend().unwrap();
    rig.filesystem().look_for_events();
    rig.machine().calm(1);
    let mut rng = rig.rng.fork();
    rig.drive(2).volume.rot(SEGMENT, 20, &mut rng);
    rig.scrub().unwrap();
    rig.filesystem().flush_events();
    rig.sync().unwrap();
    let healed_bytes = |rig: &Rig| rig.filesystem().status().backends[2].healed_bytes;
    let before = healed_bytes(&rig);
    rig.cut_power(None);
    rig.mount_only(&[0, 3, 4, 5], Access::ReadOnly).unwrap();
    use EventKind::*;
    assert_eq!(
        kinds(&rig),
        [BackendLost, BackendBack, DamageHealed, ScrubDone]
    );
    assert!(before > 0 && healed_bytes(&rig) == before);
}

#[test]
fn only_the_last_thousand_events_are_kept() {
    let mut rig = Rig::empty(FOUR_TWO, 1);
    for round in 0..1020 {
        rig.scrub().unwrap();
        rig.filesystem().flush_events();
        rig.sync().unwrap();
        if round % 500 == 499 {
            rig.unmount().unwrap();
            rig.mount(Access::ReadWrite).unwrap();
        }
    }
    let told = rig.filesystem().events();
    rig.unmount().unwrap();
    rig.mount(Access::ReadOnly).unwrap();
    assert!(told.len() == 1000 && rig.filesystem().events() == told);
}
