//! Waiting for the end of an outage, on behalf of the filesystem.
//!
//! The pool's own calls never wait: they fail, and so let go of the views and the transaction that
//! resuming needs. The filesystem then waits here, holding none of those, and calls again.

use std::cell::RefCell;
use std::time::Duration;

use super::Array;
use crate::pool::members::Advice;

/// How often a waiting thread checks its deadline, and a simulation looks for its backends.
const PAUSE: Duration = Duration::from_millis(500);

type Condition = Box<dyn Fn() -> bool>;

thread_local! {
    static GIVES_UP: RefCell<Option<Condition>> = const { RefCell::new(None) };
}

/// While this is kept, its thread's waits can end early, as if their time had run out.
pub(crate) struct Impatience {
    outer: Option<Condition>,
}

impl Impatience {
    /// `gives_up` is asked after each pause of a wait.
    pub(crate) fn when(gives_up: impl Fn() -> bool + 'static) -> Impatience {
        Impatience {
            outer: GIVES_UP.replace(Some(Box::new(gives_up))),
        }
    }

    fn is_due() -> bool {
        GIVES_UP.with_borrow(|own| own.as_ref().is_some_and(|gives_up| gives_up()))
    }
}

impl Drop for Impatience {
    fn drop(&mut self) {
        GIVES_UP.set(self.outer.take());
    }
}

impl Array {
    /// Runs `attempt`. If it fails during an outage that ends within the pool's `wait`, runs it again.
    pub fn patiently<T, E>(&self, mut attempt: impl FnMut() -> Result<T, E>) -> Result<T, E> {
        let mut patience = self.members.patience();
        loop {
            let error = match attempt() {
                Ok(value) => return Ok(value),
                Err(error) => error,
            };
            loop {
                match self.members.advise(&mut patience, PAUSE) {
                    Advice::GiveUp => return Err(error),
                    Advice::TryAgain => break,
                    Advice::Wait if Impatience::is_due() => return Err(error),
                    Advice::Wait if self.members.is_threaded() => {}
                    Advice::Wait => {
                        self.members.runner.sleep(PAUSE);
                        let _ = self.repair.try_to_resume();
                    }
                }
            }
        }
    }
}
