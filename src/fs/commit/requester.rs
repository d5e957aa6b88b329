//! Whether a thread works for root, who may use the last of the room for metadata.

use std::cell::RefCell;

type Test = Box<dyn Fn() -> bool>;

thread_local! {
    static IS_ROOT: RefCell<Option<Test>> = const { RefCell::new(None) };
}

/// While this is kept, its thread works for somebody who may not be root. Any other thread counts as root's.
pub(crate) struct Requester {
    outer: Option<Test>,
}

impl Requester {
    /// `is_root` is asked only when room is short.
    pub(crate) fn new(is_root: impl Fn() -> bool + 'static) -> Requester {
        Requester {
            outer: IS_ROOT.replace(Some(Box::new(is_root))),
        }
    }

    pub(super) fn is_root() -> bool {
        IS_ROOT.with_borrow(|own| own.as_ref().is_none_or(|is_root| is_root()))
    }
}

impl Drop for Requester {
    fn drop(&mut self) {
        IS_ROOT.set(self.outer.take());
    }
}
