//! `mubfs completions`.

use clap::{Args, CommandFactory};
use clap_complete::Shell;

use crate::common::failure::{Exit, Result};
use crate::common::output::print;

/// Print the completion script for a shell
#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Arguments {
    /// The shell
    shell: Shell,
}

const EXAMPLES: &str = "\
Examples:
  mubfs completions bash > ~/.local/share/bash-completion/completions/mubfs";

pub fn run(arguments: Arguments) -> Result<Exit> {
    let (mut command, mut script) = (crate::cli::Arguments::command(), Vec::new());
    clap_complete::generate(arguments.shell, &mut command, "mubfs", &mut script);
    print(String::from_utf8_lossy(&script).trim_end())?;
    Ok(Exit::Done)
}
