//! `mubfs set`.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

use clap::Args;
use mubfs::text::printable;

use crate::cli::access::PoolArguments;
use crate::cli::{mount_options, progress};
use crate::common::failure::{Exit, Result, fail};
use crate::common::output::print;
use crate::common::places;
use crate::control::admin_requests::AdminRequest;
use crate::control::requests::Request;

/// Store a name, mount options or spares in a pool
///
/// They go with the pool to any machine, and `mubfs status` shows them. An empty value removes one.
#[derive(Args)]
#[command(after_help = HELP)]
pub struct Arguments {
    /// name=TEXT, options=LIST or spares=LIST
    #[arg(value_name = "SETTING")]
    setting: OsString,
    #[command(flatten)]
    pool: PoolArguments,
}

const HELP: &str = "\
Settings:
  name=TEXT     What status and list call the pool
  options=LIST  Mount options, separated by commas. They apply from the next mount on, unless
                that says otherwise. suid, dev, on_event, log, index_dir and key_file cannot be
                stored, since a disk from elsewhere could misuse them
  spares=LIST   Empty or missing directories, separated by commas, each of which gets a label.
                A mounted pool rebuilds a backend on one that still has its label, once the
                backend has been lost for 10 minutes, or for -o spare_wait=SECONDS

Examples:
  mubfs set name=tank /mnt/pool
  mubfs set options=allow_other,noatime /mnt/pool
  mubfs set spares=/disk7/pool,/disk8/pool /mnt/pool";

pub fn run(arguments: Arguments) -> Result<Exit> {
    let request = parse(&arguments.setting).map_err(|failure| failure.with_exit(Exit::Usage))?;
    let outcome = match request {
        AdminRequest::SetOptions(_) => "Stored. They apply from the next mount on.",
        _ => "Stored.",
    };
    let if_interrupted = "`mubfs status` shows what is stored";
    progress::follow(
        &arguments.pool,
        Request::Admin(request),
        if_interrupted,
        None,
    )?;
    print(outcome).map(|_| Exit::Done)
}

fn parse(setting: &OsStr) -> Result<AdminRequest> {
    let mut parts = setting.as_bytes().splitn(2, |byte| *byte == b'=');
    let text = |value: &[u8]| {
        String::from_utf8(value.to_vec()).or_else(|_| fail("the value is not UTF-8"))
    };
    match (parts.next(), parts.next()) {
        (Some(b"name"), Some(value)) => Ok(AdminRequest::SetName(text(value)?)),
        (Some(b"options"), Some(value)) => {
            let options = text(value)?;
            options
                .split(',')
                .try_for_each(mount_options::check_storable)?;
            Ok(AdminRequest::SetOptions(options))
        }
        (Some(b"spares"), Some(value)) => {
            let names = value
                .split(|byte| *byte == b',')
                .filter(|name| !name.is_empty());
            let names = Vec::from_iter(names.map(|name| OsStr::from_bytes(name).to_owned()));
            Ok(AdminRequest::SetSpares(places::full_names(&names)?))
        }
        _ => fail(format!(
            "{} is no setting; write name=TEXT, options=LIST or spares=LIST",
            printable(setting)
        )),
    }
}
