//! Letting the jobs sleep while nothing happens.
//!
//! One job goes on watching, and reports the *signs* of activity that it sees. Once those have stayed the same
//! for a while, the pool is *at rest*, and the other jobs sleep until they change.

use std::sync::Weak;

use crossbeam::channel::Sender;
use parking_lot::Mutex;

/// This many steps take four seconds, which outlasts the short delays after a change, such as that before a fold.
const CALM_STEPS: u32 = 8;

/// Ends a job's pause, without keeping its thread alive.
pub(super) type Waker = Weak<Sender<()>>;

#[derive(Default)]
struct Calm {
    signs: Option<u64>,
    /// How often in a row the signs have been the same.
    steps: u32,
    sleepers: Vec<Waker>,
}

#[derive(Default)]
pub(crate) struct Rest(Mutex<Calm>);

impl Rest {
    /// Takes a digest of all that could give a job work, or `None` if some job has to keep looking.
    pub fn observe(&self, signs: Option<u64>) {
        let mut calm = self.0.lock();
        if signs.is_some() && signs == calm.signs {
            calm.steps = CALM_STEPS.min(calm.steps + 1);
            return;
        }
        (calm.signs, calm.steps) = (signs, 0);
        for waker in calm.sleepers.drain(..).filter_map(|own| own.upgrade()) {
            let _ = waker.try_send(());
        }
    }

    /// Says whether the pool is at rest. If so, `waker` is used when that ends.
    pub(super) fn join(&self, waker: &Waker) -> bool {
        let mut calm = self.0.lock();
        let is_at_rest = calm.steps == CALM_STEPS;
        if is_at_rest && !calm.sleepers.iter().any(|own| own.ptr_eq(waker)) {
            calm.sleepers.push(waker.clone());
        }
        is_at_rest
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;

    #[test]
    fn a_rest_begins_once_the_signs_stay_the_same_and_any_change_wakes_the_sleepers() {
        let (rest, (waker, woken)) = (Rest::default(), crossbeam::channel::unbounded());
        let waker = Arc::new(waker);
        let rests_after = |signs| {
            rest.observe(signs);
            rest.join(&Arc::downgrade(&waker))
        };
        for (signs, change) in [(1, Some(2)), (3, None)] {
            assert!((0..CALM_STEPS).all(|_| !rests_after(Some(signs))));
            assert!((0..3).all(|_| rests_after(Some(signs))) && woken.is_empty());
            assert!(!rests_after(change));
            assert_eq!(woken.try_iter().count(), 1);
        }
        assert!((0..2 * CALM_STEPS).all(|_| !rests_after(None)));
    }
}
