//! The sending end of a backup's connection to its target, be that a local directory or one behind ssh.

use std::ffi::OsStr;
use std::io::{BufRead, BufReader, Read};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::thread::JoinHandle;

use mubfs::text::printable;
use mubfs_backends::Login;

use super::session::{self, BackupOrder, BackupReply, GREETING};
use crate::common::failure::{During, Failure, Result, fail};
use crate::control::{receive, send};

const MAX_REPLY_BYTES: u64 = 16 << 20;

pub struct ReceiverLink {
    pub input: UnixStream,
    output: BufReader<UnixStream>,
    login: Option<Login>,
    local: Option<JoinHandle<()>>,
}

impl ReceiverLink {
    /// Opens the copy at `target`, and checks that nobody has changed it.
    pub fn open(target: &OsStr) -> Result<(ReceiverLink, BackupReply)> {
        let login = Login::start(target, session::FLAG).map_err(Failure::new)?;
        let path = login
            .as_ref()
            .map_or(target, |own| own.path.as_os_str())
            .to_owned();
        let mut link = ReceiverLink::connect(login).during("start the receiver")?;
        let mut greeting = Vec::new();
        // An older mubfs serves a backend instead: it sends a few other bytes and then waits. So check the
        // first byte before waiting for a whole greeting.
        if link
            .output
            .fill_buf()
            .is_ok_and(|first| first.starts_with(&GREETING.as_bytes()[..1]))
        {
            let _ = (&mut link.output)
                .take(GREETING.len() as u64)
                .read_to_end(&mut greeting);
        }
        if greeting.is_empty() && link.output.buffer().is_empty() {
            return link.lost();
        } else if greeting != GREETING.as_bytes() {
            return fail(
                "the mubfs on that host is too old for backups, or its login prints something else first",
            );
        }
        let reply = link.ask(&BackupOrder::Open(path))?;
        Ok((link, reply))
    }

    fn connect(login: Option<Login>) -> std::io::Result<ReceiverLink> {
        let (input, output, local) = match &login {
            Some(login) => (login.input.try_clone()?, login.output.try_clone()?, None),
            None => {
                let (near, far) = UnixStream::pair()?;
                let serve = move || drop(session::serve(&mut BufReader::new(&far), &far, None));
                (
                    near.try_clone()?,
                    near,
                    Some(std::thread::Builder::new().spawn(serve)?),
                )
            }
        };
        let output = BufReader::new(output);
        Ok(ReceiverLink {
            input,
            output,
            login,
            local,
        })
    }

    pub fn ask(&mut self, order: &BackupOrder) -> Result<BackupReply> {
        self.tell(order);
        self.hear()
    }

    /// If this fails, `hear` says why.
    pub fn tell(&self, order: &BackupOrder) {
        let _ = send(&self.input, order);
    }

    pub fn hear(&mut self) -> Result<BackupReply> {
        match receive::<Result<BackupReply>>(&mut self.output, MAX_REPLY_BYTES) {
            // The other host is not trusted: its message is made safe to show, and its exit code is dropped.
            Ok(reply) => reply.or_else(|failure| fail(printable(failure.to_string()))),
            Err(_) => self.lost(),
        }
    }

    /// Ends a stream that cannot be completed, and waits until the receiver has saved how far it has come.
    pub fn break_off(&mut self) {
        let _ = self.input.shutdown(Shutdown::Write);
        let _ = self.hear();
    }

    fn lost<T>(&self) -> Result<T> {
        match self.login.as_ref().map(|own| own.failure().to_string()) {
            // An older mubfs rejects the flag, and only its usage message shows that.
            Some(cause) if cause.contains(session::FLAG) || cause.contains("try '--help'") => {
                fail("the mubfs on that host is too old for backups")
            }
            cause => fail(format!(
                "the receiver has gone{}",
                cause.map_or(String::new(), |own| format!(": {own}"))
            )),
        }
    }
}

impl Drop for ReceiverLink {
    fn drop(&mut self) {
        let _ = self.input.shutdown(Shutdown::Both);
        self.local.take().map(JoinHandle::join);
    }
}
