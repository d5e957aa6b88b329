//! A file or folder for each command, and `backend` for the three that name one backend.
//! `fstab` and `umount_helper` are what mount(8) and umount(8) call.

mod backend;
mod backup;
mod completions;
mod create;
mod events;
pub mod fstab;
mod key;
mod list;
mod mount;
mod plan;
mod quota;
mod rebuild;
mod receive;
mod remount;
mod reshape;
mod scrub;
mod send;
mod serve;
mod set;
mod snapshot;
mod stats;
mod status;
pub mod umount_helper;
mod unmount;

use clap::Subcommand;

use crate::common::failure::{Exit, Result};

#[derive(Subcommand)]
pub enum Command {
    Create(create::Arguments),
    Mount(mount::Arguments),
    #[command(alias = "umount")]
    Unmount(unmount::Arguments),
    Status(status::Arguments),
    List(list::Arguments),
    Events(events::Arguments),
    Stats(stats::Arguments),
    Rebuild(rebuild::Arguments),
    Offline(backend::Offline),
    Online(backend::Online),
    Clear(backend::Clear),
    Scrub(scrub::Arguments),
    Reshape(reshape::Arguments),
    Snapshot(snapshot::Arguments),
    Send(send::Arguments),
    Receive(receive::Arguments),
    Backup(backup::Arguments),
    Set(set::Arguments),
    Quota(quota::Arguments),
    Key(key::Arguments),
    Plan(plan::Arguments),
    Serve(serve::Arguments),
    Completions(completions::Arguments),
}

impl Command {
    pub fn run(self) -> Result<Exit> {
        match self {
            Command::Create(arguments) => create::run(arguments),
            Command::Mount(arguments) => mount::run(arguments),
            Command::Unmount(arguments) => unmount::run(arguments),
            Command::Status(arguments) => status::run(arguments),
            Command::List(arguments) => list::run(arguments),
            Command::Events(arguments) => events::run(arguments),
            Command::Stats(arguments) => stats::run(arguments),
            Command::Rebuild(arguments) => rebuild::run(arguments),
            Command::Offline(arguments) => backend::offline(arguments),
            Command::Online(arguments) => backend::online(arguments),
            Command::Clear(arguments) => backend::clear(arguments),
            Command::Set(arguments) => set::run(arguments),
            Command::Scrub(arguments) => scrub::run(arguments),
            Command::Reshape(arguments) => reshape::run(arguments),
            Command::Snapshot(arguments) => snapshot::run(arguments),
            Command::Send(arguments) => send::run(arguments),
            Command::Receive(arguments) => receive::run(arguments),
            Command::Backup(arguments) => backup::run(arguments),
            Command::Quota(arguments) => quota::run(arguments),
            Command::Key(arguments) => key::run(arguments),
            Command::Plan(arguments) => plan::run(arguments),
            Command::Serve(arguments) => serve::run(arguments),
            Command::Completions(arguments) => completions::run(arguments),
        }
    }
}
