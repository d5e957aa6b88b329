//! `mubfs serve`.

use std::io::{self, IsTerminal, Write};
use std::os::fd::AsFd;
use std::path::PathBuf;

use clap::{Args, ValueHint};

use crate::cli::copies::session;
use crate::common::failure::{During, Exit, Failure, Result, fail};
use crate::common::output;

/// Serve a backend to another machine, over standard input and output
///
/// mubfs runs this through ssh for each backend named ssh://[USER@]HOST[:PORT]/PATH. It opens no
/// port, and ends when its client leaves or has been silent for 10 seconds.
#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Arguments {
    /// Refuse every path outside this directory, and follow no symlink below it
    #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath)]
    restrict: Option<PathBuf>,

    /// Open no backend, and only let another host forward to one that a mount is using
    #[arg(long)]
    peers_only: bool,

    /// Receive a backup in place of serving a backend; `mubfs backup` asks for this by itself
    #[arg(long, conflicts_with = "peers_only")]
    backup: bool,
}

const EXAMPLES: &str = "\
Examples:
  In ~/.ssh/authorized_keys, to let a key use backends and backups in one directory, and do nothing else:
  restrict,command=\"mubfs serve --restrict /srv/mubfs\" ssh-ed25519 AAAA...

  For the key of another host of a pool that is mounted with -o forward:
  restrict,command=\"mubfs serve --peers-only --restrict /srv/mubfs\" ssh-ed25519 AAAA...";

pub fn run(arguments: Arguments) -> Result<Exit> {
    // `status` advises this command for trying a login, and a key that is tied to `serve` ends up here.
    if std::env::var_os("SSH_ORIGINAL_COMMAND").is_some_and(|own| own == "mubfs --version") {
        let printed = writeln!(io::stdout(), "mubfs {}", env!("CARGO_PKG_VERSION"));
        return printed.during("print the version").map(|()| Exit::Done);
    }
    if io::stdin().is_terminal() {
        let advice = "`mubfs serve` talks to another mubfs, which starts it through ssh; \
                      name a backend as ssh://HOST/PATH to use it";
        return Err(Failure::new(advice).with_exit(Exit::Usage));
    }
    // A key that is tied to `serve` runs it with the flags in authorized_keys, and not with the client's.
    let asked = std::env::var_os("SSH_ORIGINAL_COMMAND").unwrap_or_default();
    if arguments.backup || asked == format!("mubfs serve {}", session::FLAG).as_str() {
        if arguments.peers_only {
            return fail("this login is only for forwarding between backends (`--peers-only`)");
        }
        let output = output::unbuffered()?;
        return session::serve(
            &mut io::stdin().lock(),
            &output,
            arguments.restrict.as_deref(),
        )
        .map(|()| Exit::Done);
    }
    let input = io::stdin().as_fd().try_clone_to_owned();
    let output = io::stdout().as_fd().try_clone_to_owned();
    let serve = match arguments.peers_only {
        true => mubfs_backends::serve_peers,
        false => mubfs_backends::serve,
    };
    serve(
        input.during("use standard input")?,
        output.during("use standard output")?,
        arguments.restrict.as_deref(),
    )
    .map_err(Failure::new)?;
    Ok(Exit::Done)
}
