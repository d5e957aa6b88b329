//! The far end of a peer's login, which joins it to a door on this host.

use std::fs::File;
use std::io::{self, Read, Write};

use crossbeam::channel::{self, Sender};

use super::route::Pass;
use super::socket;
use crate::BackendError;
use crate::error::{During, Result};
use crate::host::Confinement;
use crate::remote::message::{Answer, CallId, ToClient};
use crate::remote::wire;

/// Says whether the door has opened, and then passes bytes both ways until either side ends or falls silent.
pub(in crate::remote) fn relay(
    pass: Pass,
    confinement: Option<&Confinement>,
    input: impl Read + Send + 'static,
    output: File,
) -> Result<()> {
    let entered = socket::enter(pass, confinement);
    let outcome = (entered.as_ref().map(|_| Answer::Done(()))).map_err(Clone::clone);
    let reply = ToClient::Reply(CallId(0), outcome.map_err(BackendError::for_wire));
    wire::send(&mut io::BufWriter::new(&output), &reply).during("answer a peer")?;
    let (to_door, mut from_door) = entered?;
    // The peer gives up sooner, and can then say why.
    from_door.get_mut().timeout = wire::SERVER_TIMEOUT;
    let (ended, first_end) = channel::bounded(2);
    pump(input, to_door, ended.clone())?;
    pump(from_door, output, ended)?;
    let _ = first_end.recv();
    // Only a peer that is still there sees this.
    let cause = "the backend's server has closed the link";
    Err(BackendError::Unreachable(cause.to_owned()))
}

fn pump(
    mut source: impl Read + Send + 'static,
    mut sink: impl Write + Send + 'static,
    ended: Sender<()>,
) -> Result<()> {
    let copy = move || {
        let _ = io::copy(&mut source, &mut sink);
        let _ = ended.send(());
    };
    wire::spawn("relay", copy).map(drop)
}
