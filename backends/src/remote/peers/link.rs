//! The link to one peer: a thread that makes it, carries its calls, and makes it again after a pause.

use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam::channel::Sender;
use parking_lot::{Condvar, Mutex, MutexGuard};

use super::calls::PeerCalls;
use super::dial::Line;
use super::route::Route;
use super::socket;
use crate::BackendError;
use crate::error::{During, Result};
use crate::forward::PeerLink;
use crate::host::Confinement;
use crate::remote::ssh::{self, Launcher, Ssh};
use crate::remote::wire::{self, Input, TimedReader};

/// A link that has lasted this long is remade after the shortest pause.
const STEADY: Duration = Duration::from_secs(60);
/// How often a link that waits for its turn to log in looks whether it is still wanted.
const TURN_SLICE: Duration = Duration::from_millis(20);

pub(super) struct LinkKeeper {
    pub route: Route,
    /// Held during a login, and shared by this server's links to one host. With one login from each peer at a
    /// time, a host stays within sshd's `MaxStartups`.
    pub login_turn: Arc<Mutex<()>>,
    confinement: Option<Arc<Confinement>>,
    standing: Mutex<LinkState>,
    unwanted: Condvar,
}

#[derive(Default)]
struct LinkState {
    /// From the start of a login on.
    line: Option<Arc<Line>>,
    calls: Option<PeerCalls>,
    /// Why the last try or link ended.
    failure: Option<String>,
    is_local: bool,
    is_unwanted: bool,
}

fn unwanted() -> BackendError {
    BackendError::Unreachable("it is no longer a peer".to_owned())
}

impl LinkKeeper {
    pub fn new(
        route: Route,
        login_turn: Arc<Mutex<()>>,
        confinement: Option<Arc<Confinement>>,
    ) -> LinkKeeper {
        LinkKeeper {
            route,
            login_turn,
            confinement,
            standing: Mutex::default(),
            unwanted: Condvar::new(),
        }
    }

    pub fn calls(&self) -> Option<PeerCalls> {
        let calls = self.standing.lock().calls.clone();
        calls.filter(PeerCalls::is_alive)
    }

    pub fn state(&self) -> PeerLink {
        let standing = self.standing.lock();
        match (&standing.calls, &standing.failure) {
            (Some(_), _) => PeerLink::Up,
            (None, Some(cause)) => PeerLink::Down(cause.clone()),
            (None, None) => PeerLink::Connecting,
        }
    }

    /// Makes `run` return soon.
    pub fn dismiss(&self) {
        let mut standing = self.standing.lock();
        standing.is_unwanted = true;
        standing.line.iter().for_each(|line| line.cut());
        self.unwanted.notify_all();
    }

    pub fn note_failure(&self, error: &BackendError) {
        let mut standing = self.standing.lock();
        standing.failure = Some(error.to_string());
        let ended = (standing.calls.take(), standing.line.take());
        // Dropping a line waits for its ssh.
        drop(standing);
        drop(ended);
    }

    pub fn run(&self, waits: &Sender<()>) {
        let mut pause = Duration::ZERO;
        loop {
            let started = Instant::now();
            let error = match self.connect() {
                Ok((line, input)) => self.carry(line, input, waits),
                Err(error) => error,
            };
            self.note_failure(&error);
            if started.elapsed() > STEADY {
                pause = Duration::ZERO;
            }
            pause = ssh::next_pause(pause, &error);
            // Peers that one sshd has dropped together should not come back together.
            let spread = pause.mul_f32(1.0 - fastrand::f32() / 2.0);
            let mut standing = self.standing.lock();
            (self.unwanted).wait_while_for(&mut standing, |own| !own.is_unwanted, spread);
            if standing.is_unwanted {
                return;
            }
        }
    }

    /// The error is not `Unreachable`, so that the pauses grow long: a link that logs in and then stalls
    /// holds up a commit each time.
    fn carry(&self, line: Arc<Line>, input: Input, waits: &Sender<()>) -> BackendError {
        let publish = |calls| self.standing.lock().calls = Some(calls);
        let cause = PeerCalls::carry(line, input, waits.clone(), publish);
        BackendError::Io(format!("the link was lost: {cause}"))
    }

    fn connect(&self) -> Result<(Arc<Line>, Input)> {
        match socket::enter(self.route.pass, self.confinement.as_deref()) {
            Ok((output, input)) => {
                self.standing.lock().is_local = true;
                Ok((self.adopt(output, &input, None)?, input))
            }
            // A host may have no key for itself, and should not see failed logins when a backend goes.
            Err(error) if self.standing.lock().is_local => Err(error),
            Err(_) => self.log_in(),
        }
    }

    fn log_in(&self) -> Result<(Arc<Line>, Input)> {
        let _turn = self.await_turn()?;
        let launcher = Launcher::new(&self.route.address)?;
        let (ssh, output, input) = launcher.start()?;
        let mut input = wire::buffered(TimedReader::new(input, wire::LOGIN_TIMEOUT));
        let line = self.adopt(output, &input, Some(ssh))?;
        line.visit(&mut input, self.route.pass)?;
        Ok((line, input))
    }

    fn await_turn(&self) -> Result<MutexGuard<'_, ()>> {
        while !self.standing.lock().is_unwanted {
            if let Some(turn) = self.login_turn.try_lock_for(TURN_SLICE) {
                return Ok(turn);
            }
        }
        Err(unwanted())
    }

    /// Puts a new line where `dismiss` finds it.
    fn adopt(&self, output: UnixStream, input: &Input, ssh: Option<Ssh>) -> Result<Arc<Line>> {
        let input = input
            .get_ref()
            .source
            .try_clone()
            .during("talk to a peer")?;
        let line = Arc::new(Line { output, input, ssh });
        let mut standing = self.standing.lock();
        standing.line = Some(line.clone());
        (!standing.is_unwanted).then_some(line).ok_or_else(unwanted)
    }
}
