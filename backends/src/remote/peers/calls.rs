//! The calls on a link that is up.
//!
//! A caller only queues its call, so a link that stalls holds up no other. One thread sends the calls, and
//! one hands out the answers. The first failure ends the link, and with it every call.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam::channel::{self, Receiver, RecvTimeoutError, Sender};
use parking_lot::Mutex;

use super::dial::Line;
use super::sealed::{Ask, Sealed, Tell};
use crate::error::Result;
use crate::forward::{Later, Parcel, ParcelDigest, Peer};
use crate::remote::message::{excerpt, excerpt_error};
use crate::remote::wire::{self, Input};
use crate::{BackendError, Column, Pages, Read, TxnId};

/// Each of the daemon's calls makes one. The rest is for those that nobody waits for any more.
const MAX_UNANSWERED: usize = 2 * wire::MAX_CALLS;
/// How often a caller that waits looks for a stall, and reports that it is waiting.
const WAIT_SLICE: Duration = Duration::from_millis(100);

#[derive(Clone)]
pub(super) struct PeerCalls(Arc<Traffic>);

struct Traffic {
    line: Arc<Line>,
    queue: Mutex<CallQueue>,
    /// Tells the server that a call is waiting for this peer, and not for the disk.
    waits: Sender<()>,
}

struct CallQueue {
    /// The way to the sending thread, or why the link has ended.
    outbox: std::result::Result<Sender<Ask>, String>,
    /// Oldest first.
    unanswered: VecDeque<Sender<Result<Pages>>>,
    /// When the unanswered calls last came nearer to their answers.
    moved: Instant,
}

impl PeerCalls {
    /// Carries calls over `line` until it fails, and returns the cause. `publish` gets the handle for them.
    pub fn carry(
        line: Arc<Line>,
        input: Input,
        waits: Sender<()>,
        publish: impl FnOnce(PeerCalls),
    ) -> String {
        let (outbox, asks) = channel::unbounded();
        let queue = Mutex::new(CallQueue {
            outbox: Ok(outbox),
            unanswered: VecDeque::new(),
            moved: Instant::now(),
        });
        let traffic = Arc::new(Traffic { line, queue, waits });
        let own = traffic.clone();
        let sender = match wire::spawn("peer calls", move || own.send_all(&asks)) {
            Ok(thread) => thread,
            Err(error) => return error.to_string(),
        };
        publish(PeerCalls(traffic.clone()));
        let Err(error) = traffic.hand_out_answers(input);
        let cause = traffic.fail(traffic.line.explain(&error));
        let _ = sender.join();
        cause
    }

    pub fn is_alive(&self) -> bool {
        self.0.queue.lock().outbox.is_ok()
    }

    fn call(&self, ask: Ask) -> Later<Pages> {
        let (traffic, answer) = (self.0.clone(), self.0.submit(ask));
        Box::new(move || traffic.wait(&answer?))
    }
}

impl Peer for PeerCalls {
    fn deliver(&self, digest: ParcelDigest, parcel: Arc<Parcel>) -> Later<()> {
        let answer = self.call(Ask::Deliver(digest, parcel));
        Box::new(|| answer().map(drop))
    }

    fn read(&self, at: TxnId, reads: Vec<Read>) -> Later<Pages> {
        self.call(Ask::Read(at, reads))
    }

    fn repair_shares(&self, at: TxnId, lost: Column, reads: Vec<Read>) -> Later<Pages> {
        self.call(Ask::RepairShares(at, lost, reads))
    }
}

fn link_lost() -> BackendError {
    BackendError::Unreachable("the link to it was lost".to_owned())
}

impl Traffic {
    fn submit(&self, ask: Ask) -> Result<Receiver<Result<Pages>>> {
        let mut queue = self.queue.lock();
        if queue.unanswered.len() == MAX_UNANSWERED {
            drop(queue);
            self.fail("too many calls were unanswered".to_owned());
            return Err(link_lost());
        }
        let outbox = queue.outbox.as_ref().map_err(|_| link_lost())?;
        outbox.send(ask).map_err(|_| link_lost())?;
        if queue.unanswered.is_empty() {
            queue.moved = Instant::now();
        }
        let (caller, answer) = channel::bounded(1);
        queue.unanswered.push_back(caller);
        Ok(answer)
    }

    /// The time counts from the link's last motion, so waiting for several stalled peers in turn takes no
    /// longer than waiting for one.
    fn wait(&self, answer: &Receiver<Result<Pages>>) -> Result<Pages> {
        loop {
            match answer.recv_timeout(WAIT_SLICE) {
                Ok(answer) => return answer,
                Err(RecvTimeoutError::Disconnected) => return Err(link_lost()),
                Err(RecvTimeoutError::Timeout) => {}
            }
            let _ = self.waits.try_send(());
            if self.queue.lock().moved.elapsed() > wire::PEER_TIMEOUT {
                self.fail(format!("it stalled for {:?}", wire::PEER_TIMEOUT));
            }
        }
    }

    fn send_all(&self, asks: &Receiver<Ask>) {
        let mut output = Sealed::new(&self.line.output);
        loop {
            let ask = match asks.recv_timeout(wire::HEARTBEAT) {
                Ok(ask) => ask,
                Err(RecvTimeoutError::Timeout) => Ask::Heartbeat,
                Err(RecvTimeoutError::Disconnected) => return,
            };
            match output.send(&ask) {
                Ok(()) => {}
                // The other side has closed, and reading tells why.
                Err(error) if error.kind() == io::ErrorKind::BrokenPipe => return,
                Err(error) => return drop(self.fail(self.line.explain(&error))),
            }
        }
    }

    fn hand_out_answers(&self, input: Input) -> io::Result<Infallible> {
        let (mut input, mut last_motion) = (Sealed::new(input), 0);
        let moved = || self.queue.lock().moved = Instant::now();
        loop {
            match input.receive(moved)? {
                Tell::Heartbeat(motion) if motion == last_motion => continue,
                Tell::Heartbeat(motion) => last_motion = motion,
                Tell::Farewell(cause) => return Err(io::Error::other(excerpt(cause.as_bytes()))),
                Tell::Answer(answer) => {
                    let caller = self.queue.lock().unanswered.pop_front();
                    let caller = caller.ok_or_else(|| wire::violation("it answered no call"))?;
                    let _ = caller.send(answer.map_err(excerpt_error));
                }
            }
            moved();
        }
    }

    /// Returns the cause of the first failure.
    fn fail(&self, cause: String) -> String {
        let mut queue = self.queue.lock();
        let first = queue.outbox.as_ref().err().cloned().unwrap_or(cause);
        queue.outbox = Err(first.clone());
        queue.unanswered.clear();
        drop(queue);
        self.line.cut();
        first
    }
}
