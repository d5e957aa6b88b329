//! Waiting for a condition.

use std::time::{Duration, Instant};

/// Generous, since it is there to catch hangs and not to measure.
pub const TIMEOUT: Duration = Duration::from_secs(120);
/// The pauses between polls grow to this, since a poll often starts a process.
const LONGEST_PAUSE: Duration = Duration::from_millis(100);

/// Whether `condition` came to hold in time. The caller can fail with what it finds, which may say
/// more than a timeout does.
pub fn comes_true(mut condition: impl FnMut() -> bool) -> bool {
    let started = Instant::now();
    while !condition() {
        if started.elapsed() > TIMEOUT {
            return false;
        }
        let pause = started.elapsed() / 4;
        std::thread::sleep(pause.clamp(Duration::from_millis(2), LONGEST_PAUSE));
    }
    true
}

/// Waits until `condition` holds, and returns how long that took.
#[track_caller]
pub fn wait_until(what: &str, condition: impl FnMut() -> bool) -> Duration {
    let started = Instant::now();
    assert!(comes_true(condition), "timed out waiting until {what}");
    started.elapsed()
}

/// Waits until what `look` sees has stayed the same for `span`.
#[track_caller]
pub fn wait_until_steady<T: PartialEq>(what: &str, span: Duration, mut look: impl FnMut() -> T) {
    let (mut seen, mut since) = (look(), Instant::now());
    wait_until(what, || {
        let (has_lasted, now) = (since.elapsed() >= span, look());
        if now == seen {
            return has_lasted;
        }
        (seen, since) = (now, Instant::now());
        false
    });
}
