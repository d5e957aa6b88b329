//! A clock for looking after requests that take long, which stands still while there are none.

use std::time::Duration;

use crossbeam::channel::{self, Receiver, RecvTimeoutError, Select, Sender};

pub(super) const TICK: Duration = Duration::from_millis(250);

#[derive(Clone)]
pub(super) struct Ticker {
    wind: Sender<()>,
    wound: Receiver<()>,
}

impl Default for Ticker {
    fn default() -> Self {
        let (wind, wound) = channel::bounded(1);
        Self { wind, wound }
    }
}

impl Ticker {
    /// Asks for one more tick. It wakes a thread only if the clock stands still.
    pub(super) fn wind(&self) {
        _ = self.wind.try_send(());
    }

    /// Waits for `end`, and gives `Timeout` at the next tick that has been asked for.
    pub(super) fn wait<T>(&self, end: &Receiver<T>) -> Result<T, RecvTimeoutError> {
        let mut either = Select::new();
        either.recv(end);
        either.recv(&self.wound);
        either.ready();
        let ended = end.recv_timeout(TICK);
        // The caller looks at all that has happened until now.
        _ = self.wound.try_recv();
        ended
    }
}
