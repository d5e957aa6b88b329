//! Real mounts: writing, losing backends, rebuilding and crashing.

mod common;

use common::{TestPool, noise};

#[test]
fn a_file_survives_two_losses() {
    let pool = TestPool::mounted(6, &[]);
    std::fs::write(pool.path("file"), noise(1, 3 << 20)).unwrap();
    pool.lose(1);
    pool.lose(4);
    pool.wait_for_state("degraded");
    pool.json("rebuild");
    pool.unmount();
    pool.mount();
    assert!(std::fs::read(pool.path("file")).unwrap() == noise(1, 3 << 20));
    pool.scrub_clean();
}
