//! Reaching a peer's door through ssh.

use std::io::{self, ErrorKind};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;

use super::route::Pass;
use crate::BackendError;
use crate::error::{Result, require};
use crate::remote::connection::{EXIT_TIMEOUT, exchange_greetings};
use crate::remote::message::{ToClient, ToServer, excerpt_error};
use crate::remote::ssh::Ssh;
use crate::remote::wire::{self, Input};

/// An announcement or a refusal.
const MAX_REPLY_BYTES: usize = 8 << 10;

/// The way to a door. Any thread may cut it, which wakes those that use it.
pub(super) struct Line {
    pub output: UnixStream,
    /// Another handle on the socket that the answers come from.
    pub input: UnixStream,
    /// `None` if the door is on this host.
    pub ssh: Option<Ssh>,
}

impl Line {
    pub fn cut(&self) {
        let _ = self.output.shutdown(Shutdown::Both);
        let _ = self.input.shutdown(Shutdown::Both);
        self.ssh.iter().for_each(Ssh::kill);
    }

    /// Has the `mubfs serve` that ssh starts relay this line to a door. A local line is there already.
    pub fn visit(&self, input: &mut Input, pass: Pass) -> Result<()> {
        let Some(ssh) = &self.ssh else {
            return Ok(());
        };
        exchange_greetings(ssh, &self.output, input)?;
        let lost = |error| BackendError::Unreachable(self.explain(&error));
        let receive = |input: &mut Input| wire::receive(input, MAX_REPLY_BYTES).map_err(lost);
        let forwarding = wire::ANNOUNCEMENT + wire::FORWARDING_REVISION;
        require(
            matches!(receive(input)?.0, ToClient::Heartbeat(number) if number >= forwarding),
            "the mubfs that the login starts is too old to forward; install this release there",
        )?;
        let mut output = io::BufWriter::new(&self.output);
        wire::send(&mut output, &ToServer::Visit(pass)).map_err(lost)?;
        let ToClient::Reply(_, outcome) = receive(input)?.0 else {
            return Err(lost(wire::violation("a visit was not answered")));
        };
        input.get_mut().timeout = wire::PEER_TIMEOUT;
        outcome.map(drop).map_err(excerpt_error)
    }

    /// Why reading or writing has failed.
    pub fn explain(&self, error: &io::Error) -> String {
        match (error.kind(), &self.ssh) {
            (ErrorKind::TimedOut | ErrorKind::InvalidData | ErrorKind::Other, _) => {
                error.to_string()
            }
            (_, Some(ssh)) => ssh.exit_message(ssh.wait(EXIT_TIMEOUT)),
            (_, None) => "the backend's server closed it".to_owned(),
        }
    }
}
