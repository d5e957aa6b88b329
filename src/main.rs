//! The `mubfs` command.

mod cli;
mod common;
mod control;
mod daemon;

fn main() -> std::process::ExitCode {
    cli::main()
}
