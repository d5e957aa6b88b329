//! Damage on more backends than there is parity, in different planes of one stripe.

use kit::{GROUP_BYTES, Rig};
use serde_json::json;

use crate::pools::on_one_disk;

/// Does `harm` twice: reads find it the first time, and a scrub the second.
fn recover_from(harm: fn(&Rig)) {
    let mut rig = on_one_disk(6);
    rig.write("large", GROUP_BYTES);
    rig.scrub_clean();
    harm(&rig);
    assert_eq!(rig.unreadable_pages("large"), [0; 0]);
    rig.run("scrub", &[]).succeeds();
    rig.wait_for_state("healthy");
    harm(&rig);
    let report = rig.json("scrub");
    assert!(report["repaired_bytes"].as_u64() > Some(0), "{report}");
    assert_eq!(report["damaged_files"], json!([]));
    rig.prove_without([0, 3]);
}

#[test]
fn three_flipped_pages_on_three_backends_are_recovered() {
    recover_from(|rig| {
        for (index, plane) in [(0, 1), (2, 4), (5, 6)] {
            rig.flip_data(index, plane);
        }
    });
}

#[test]
fn flipped_data_and_parity_on_three_backends_are_recovered() {
    recover_from(|rig| {
        rig.flip_data(1, 0);
        rig.flip_parity(2, 3);
        rig.flip_parity(4, 7);
    });
}

#[test]
fn a_flipped_page_on_each_of_six_backends_is_recovered() {
    recover_from(|rig| (0..6).for_each(|index| rig.flip_data(index, index + 1)));
}
