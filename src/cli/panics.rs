//! What a panic does to the process.

use std::backtrace::Backtrace;
use std::cell::Cell;
use std::panic::PanicHookInfo;

/// sled's own threads and the one from which the index calls it have names that start like this.
const SLED_THREADS: &str = "sled-";

thread_local! {
    static HAS_PANICKED: Cell<bool> = const { Cell::new(false) };
}

pub fn set_hook() {
    std::panic::set_hook(Box::new(|panic| {
        match std::thread::current().name() {
            Some(name) if name.starts_with(SLED_THREADS) => contain(panic),
            _ => abort(panic),
        };
    }));
}

/// A pool with one thread gone could hang or write half a change. Its logs recover from an abort.
fn abort(panic: &PanicHookInfo) {
    log::error!("internal error: {panic}\n{}", Backtrace::capture());
    std::process::abort();
}

/// sled panics on damaged files. Its threads hold no lock or state of the pool, so only the thread
/// ends, and the index goes on without it.
fn contain(panic: &PanicHookInfo) {
    log::debug!("{panic}");
    // A second panic may come from a destructor during the first, and would abort if it went on.
    if HAS_PANICKED.replace(true) {
        loop {
            std::thread::park();
        }
    }
}
