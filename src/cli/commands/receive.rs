//! `mubfs receive`.

use std::io::{self, BufRead, IsTerminal};
use std::path::PathBuf;

use clap::{Args, ValueHint};
use mubfs::backup::{Notice, ReceivedCopy};
use mubfs::text::printable;

use crate::cli::copies;
use crate::common::failure::{During, Exit, Failure, Result, fail};
use crate::common::output::{note, print};

/// Make a directory equal to the snapshot in a stream, which is read from standard input
///
/// The first stream is a whole one, and needs a directory that is empty or missing. Each later one
/// follows on from the snapshot before. The directory may be on any filesystem, and keeps a record in
/// .mubfs-received. With no input, this says what the directory has, and whether it has been changed.
#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Arguments {
    /// Where the copy lies
    #[arg(value_hint = ValueHint::DirPath)]
    directory: PathBuf,
}

const EXAMPLES: &str = "\
Examples:
  mubfs send monday /mnt/pool | mubfs receive /backup/pool
  cat monday.stream tuesday.stream | mubfs receive /mnt/pool/restored";

pub fn run(arguments: Arguments) -> Result<Exit> {
    let mut input = io::stdin().lock();
    let has_more = |input: &mut io::StdinLock| {
        Ok::<_, Failure>(!input.fill_buf().during("read the stream")?.is_empty())
    };
    // The sender of an empty input has most likely failed, so no directory is made for it.
    if input.is_terminal() || !has_more(&mut input)? {
        return fail(format!(
            "there is no stream on standard input{}",
            describe(&arguments)?
        ));
    }
    let (mut copy, _) = copies::open(&arguments.directory, None)?;
    let mut skipped = 0;
    while has_more(&mut input)? {
        receive(&mut copy, &mut input, &mut skipped)?;
    }
    let name = copy
        .standing()
        .snapshot
        .map_or(String::new(), |own| printable(own.name));
    print(format!(
        "{} has the snapshot {name}.",
        printable(&arguments.directory)
    ))?;
    copies::conclude(skipped)
}

fn receive(copy: &mut ReceivedCopy, input: &mut dyn io::Read, skipped: &mut usize) -> Result<()> {
    let outcome = copy.receive(input, &mut |notice| match notice {
        Notice::Shortfall(text) => log::warn!("{text}"),
        Notice::Skipped(path) => {
            note(format!(
                "mubfs: skipped {}, so it is missing, empty or out of date",
                printable(path)
            ));
            *skipped += 1;
        }
        _ => {}
    });
    outcome
        .map_err(Failure::from)
        .or_else(|failure| match copies::advice(&copy.standing()) {
            Some(advice) => fail(format!("{failure}; {advice}")),
            None => Err(failure),
        })
}

/// What the directory has, as the end of a sentence.
fn describe(arguments: &Arguments) -> Result<String> {
    if !arguments
        .directory
        .join(mubfs::backup::RECORD_DIRECTORY)
        .exists()
    {
        return Ok(String::new());
    }
    let (mut copy, _) = copies::open(&arguments.directory, None)?;
    let standing = copy.standing();
    Ok(
        match (copies::advice(&standing), standing.snapshot, copy.check()) {
            (Some(advice), ..) => format!("; {advice}"),
            (None, _, Err(error)) => format!("; {error}"),
            (None, Some(own), Ok(())) => format!(
                "; the copy has the snapshot {}, unchanged",
                printable(own.name)
            ),
            (None, None, Ok(())) => String::new(),
        },
    )
}
