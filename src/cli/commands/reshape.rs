//! `mubfs reshape`.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

use clap::{Args, ValueHint};
use mubfs::text::printable;
use mubfs_crypto::{Keyring, Secret, SecretKind};
use serde_json::{Value, json};

use super::fstab;
use crate::cli::access::{Answer, PoolArguments};
use crate::cli::{progress, secrets};
use crate::common::failure::{During, Exit, Result, fail};
use crate::common::layout::{Layout, LayoutArguments};
use crate::common::output::{bytes, json_paths, print, print_json, shell_word, shell_words, table};
use crate::common::size::parse_bytes;
use crate::common::{health, places};
use crate::control::key_requests::{KeyRequest, NewKeys};
use crate::control::rebalance_requests::RebalanceRequest;
use crate::control::requests::{Request, Reshape, Reshaped};

/// Add or remove backends, change the parity, code or block size, encrypt the pool, or rebalance it
///
/// Works on a pool that is mounted or not, makes all the changes in one pass over the data, and returns
/// when that is done. What cannot fit is refused before any work. With no change named, it waits for
/// the reshape under way.
///
/// It is safe to interrupt: a mounted pool goes on reshaping, and one that is not resumes later. Once
/// begun, a reshape cannot be called off, and the pool needs the old backends and the new until it ends.
///
/// After disks were swapped for larger ones, --rebalance moves just enough data for the pool to use their
/// space. It ends with the command, and running that again goes on from there.
#[derive(Args)]
#[command(after_help = EXAMPLES)]
#[command(mut_arg("parity", |own| own.help("How many backends may be lost [default: as now]")))]
#[command(mut_arg("block_size", |own| own.help(BLOCK_SIZE_HELP)))]
#[command(mut_arg("code", |own| own.help(CODE_HELP)))]
pub struct Arguments {
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
    /// Show the space, the traffic and the data to move, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Move at most this much a second
    #[arg(long, value_name = "SIZE", value_parser = parse_bytes)]
    rate: Option<u64>,
    /// An empty or missing directory to make a backend of; repeat it for each
    #[arg(long, value_name = "BACKEND", value_hint = ValueHint::DirPath)]
    add: Vec<OsString>,
    /// A backend to do without, working or lost; repeat it for each
    #[arg(long, value_name = "BACKEND", value_hint = ValueHint::DirPath)]
    remove: Vec<OsString>,
    /// Encrypt the pool and its snapshots, with a new passphrase or with --key-file
    #[arg(long)]
    encrypt: bool,
    /// Move data to the disks that have room, so that the pool holds what `mubfs plan` says
    #[arg(long, conflicts_with_all = ["add", "remove", "encrypt", "parity", "block_size", "code"])]
    rebalance: bool,
    #[command(flatten)]
    layout: LayoutArguments,
    #[command(flatten)]
    pool: PoolArguments,
}

const BLOCK_SIZE_HELP: &str =
    "The cheapest unit to overwrite [default: as create picks it, unless it was chosen by hand]";
const CODE_HELP: &str =
    "The erasure code [default: as create picks it, unless it was chosen by hand]";

const EXAMPLES: &str = "\
Examples:
  mubfs reshape --dry-run --add /disk4/pool /mnt/pool
  mubfs reshape --add /disk5/pool --add /disk6/pool --parity 2 /mnt/pool
  mubfs reshape --remove /disk2/pool --rate 50M /mnt/pool
  mubfs reshape --encrypt --key-file /root/pool.key /mnt/pool
  mubfs reshape --rebalance /mnt/pool
  mubfs reshape /disk{1..6}/pool";

const IF_INTERRUPTED: &str = "if `mubfs status` shows that the reshape has begun, a mounted pool goes \
    on with it; otherwise the next mount or reshape resumes, if it is given the new backends too";

const OLD_BYTES_WARNING: &str = "the free space of the backends' disks, and of the index's, may still hold \
    the old bytes in clear; overwrite it, or replace each disk with `mubfs rebuild --replace` and wipe it. \
    A backend that was lost, replaced or away meanwhile may still have its old files";

pub fn run(arguments: Arguments) -> Result<Exit> {
    if arguments.rebalance {
        return rebalance(&arguments);
    }
    let (add, remove) = (
        places::full_names(&arguments.add)?,
        places::full_names(&arguments.remove)?,
    );
    let keys = keys_to_add(&arguments)?;
    let request = Reshape {
        add,
        remove,
        layout: arguments.layout,
        rate_bytes: arguments.rate,
        is_dry_run: arguments.dry_run,
    };
    let mut news = Vec::new();
    if !request.add.is_empty() {
        news.push(format!(
            "mubfs: from now on every mount must name {} too; edit /etc/fstab now",
            list(&request.add)
        ));
    }
    let request = match keys {
        Some(keys) => {
            let warning = secrets::lost_key_warning(arguments.pool.key_file.as_deref());
            news.push(format!(
                "mubfs: from now on every mount needs the key. {warning}"
            ));
            Request::Encrypt(request, keys)
        }
        None => Request::Reshape(request),
    };
    let news = (!news.is_empty() && !arguments.dry_run).then(|| news.join("\n"));
    let answer = progress::follow(&arguments.pool, request, IF_INTERRUPTED, news)?;
    let Some(reshaped) = &answer.report.reshaped else {
        return fail("the daemon has not said how the reshape went");
    };
    (reshaped.warnings.iter()).for_each(|warning| log::warn!("{warning}"));
    if arguments.encrypt && reshaped.is_change && !arguments.dry_run {
        log::warn!("{OLD_BYTES_WARNING}");
    }
    let is_encrypted = arguments.encrypt || answer.report.is_encrypted;
    let mut options = fstab::lasting_options(&answer.mount_options);
    if let Some(key_file) = &arguments.pool.key_file {
        options.retain(|option| !option.as_bytes().starts_with(b"key_file="));
        options.insert(0, secrets::mount_option(key_file));
    }
    let table = std::fs::read("/etc/fstab").unwrap_or_default();
    let line = fstab::line_for(&table, &reshaped.backends, answer.mountpoint(), &options);
    let encrypted = if is_encrypted { ", encrypted" } else { "" };
    match (arguments.json, arguments.dry_run) {
        (true, is_dry_run) => print_json(&to_json(reshaped, is_dry_run, is_encrypted, line)),
        _ if !reshaped.is_change => print(format!(
            "The pool is {}{encrypted} already.",
            reshaped.layout
        )),
        (_, true) => print(forecast(reshaped, &answer)),
        (_, false) => print(summary(reshaped, encrypted, &options, line)),
    }?;
    if !arguments.dry_run {
        health::warn_unless_healthy(&answer.report.status);
    }
    Ok(Exit::Done)
}

fn rebalance(arguments: &Arguments) -> Result<Exit> {
    let request = Request::Rebalance(RebalanceRequest {
        rate_bytes: arguments.rate,
        is_dry_run: arguments.dry_run,
    });
    let if_interrupted = "what has moved stays, and the same command goes on from there";
    let answer = progress::follow(&arguments.pool, request, if_interrupted, None)?;
    let Some(result) = &answer.report.rebalanced else {
        return fail("the daemon has not said how the rebalance went");
    };
    let [moved, gained, free, usable] = [
        result.moved_bytes,
        result.gained_bytes,
        result.free_bytes,
        result.usable_bytes,
    ]
    .map(bytes);
    match (arguments.json, arguments.dry_run) {
        (true, is_dry_run) => print_json(&json!({
            "dry_run": is_dry_run,
            "free_bytes": result.free_bytes,
            "gained_bytes": result.gained_bytes,
            "moved_bytes": result.moved_bytes,
            "usable_bytes": result.usable_bytes,
        })),
        _ if result.moved_bytes == 0 && result.gained_bytes == 0 => print(format!(
            "The pool is balanced already, with {free} free of {usable}."
        )),
        (_, true) => print(format!(
            "About {moved} would move, and the pool would gain {gained}, to have {free} free of {usable}. \
             Nothing was changed."
        )),
        (_, false) => print(format!(
            "Moved {moved}. The pool has gained {gained}, and has {free} free of {usable}."
        )),
    }?;
    if !arguments.dry_run {
        health::warn_unless_healthy(&answer.report.status);
    }
    Ok(Exit::Done)
}

/// The keys that the pool is to get, if any. A pool that has keys keeps them, since repeating the command goes on
/// with a conversion. The user will rely on a key file that they name, so it must open the pool afterwards.
fn keys_to_add(arguments: &Arguments) -> Result<Option<NewKeys>> {
    let (pool, key_file) = (&arguments.pool, arguments.pool.key_file.as_deref());
    if !arguments.encrypt && key_file.is_none() {
        return Ok(None);
    }
    let (slots, answer) = pool.ask_keys(KeyRequest::Show)?;
    if let Some(slots) = slots {
        // A pool that is not mounted is opened with the key, which may be a pipe and so is read only then.
        if answer.daemon.is_some()
            && let Some(secret) = pool.read_key_file()?
        {
            slots.open(&secret)?;
        }
        return Ok(None);
    }
    if !arguments.encrypt {
        return fail(
            "a key was given, but the pool is not encrypted; add --encrypt, or leave out --key-file",
        );
    }
    secrets::check_outside_pool(key_file, answer.mountpoint())?;
    // A dry run stores no key, and so asks for none.
    let secret = match arguments.dry_run {
        true => Secret::read(SecretKind::KeyFile, &[0; 32][..]).during("make up a key")?,
        false => secrets::choose(key_file)?,
    };
    Ok(Some(NewKeys::of(&Keyring::generate(&secret)?)))
}

fn list(names: &[OsString]) -> String {
    Vec::from_iter(names.iter().map(printable)).join(", ")
}

fn to_json(
    reshaped: &Reshaped,
    is_dry_run: bool,
    is_encrypted: bool,
    fstab_line: Option<String>,
) -> Value {
    let layout = reshaped.layout;
    json!({
        "backends": json_paths(&reshaped.backends),
        "block_size": layout.block_bytes,
        "code": layout.code(),
        "dry_run": is_dry_run,
        "encrypted": is_encrypted,
        "free_bytes": reshaped.free_bytes,
        "fstab": fstab_line,
        "moved_bytes": reshaped.moved_bytes,
        "parity": layout.parity,
        "removed": json_paths(&reshaped.leaving),
        "repair_ratio": layout.repair_ratio(),
        "update_ratio": layout.update_bound(),
        "usable_bytes": reshaped.usable_bytes,
    })
}

fn forecast(reshaped: &Reshaped, Answer { report, .. }: &Answer) -> String {
    let row = |name: &str, layout: Layout, usable_bytes, free_bytes| {
        [
            name.to_owned(),
            layout.to_string(),
            bytes(usable_bytes),
            bytes(free_bytes),
            format!("{:.2}", layout.update_bound()),
            format!("{:.2}", layout.repair_ratio()),
        ]
    };
    let mut rows = vec![["", "SHAPE", "USABLE", "FREE", "UPDATE", "REPAIR"].map(str::to_owned)];
    if reshaped.is_new {
        rows.push(row(
            "now",
            reshaped.before,
            report.total_bytes,
            report.free_bytes,
        ));
    }
    rows.push(row(
        "after",
        reshaped.layout,
        reshaped.usable_bytes,
        reshaped.free_bytes,
    ));
    let leaving = match &reshaped.leaving[..] {
        [] => String::new(),
        names => format!(" The pool could then do without {}.", list(names)),
    };
    format!(
        "{}\n\n\
         UPDATE: bytes sent to other backends for each byte of a block that is overwritten.\n\
         REPAIR: bytes fetched for each byte of a lost backend.\n\
         {} would move.{leaving} Nothing was changed.",
        table(b"<<>>>>", &rows),
        bytes(reshaped.moved_bytes),
    )
}

fn summary(
    reshaped: &Reshaped,
    encrypted: &str,
    options: &[OsString],
    fstab_line: Option<String>,
) -> String {
    let mut lines = vec![format!(
        "Moved {}. The pool is now {}{encrypted}, with {} free of {}.",
        bytes(reshaped.moved_bytes),
        reshaped.layout,
        bytes(reshaped.free_bytes),
        bytes(reshaped.usable_bytes),
    )];
    if !reshaped.leaving.is_empty() {
        lines.push(format!(
            "These may be taken out: {}",
            list(&reshaped.leaving)
        ));
    }
    let flag = match options {
        [] => String::new(),
        _ => format!("-o {} ", shell_word(options.join(OsStr::new(",")))),
    };
    lines.push(format!(
        "Mount it with:\n  mubfs mount {flag}{} MOUNTPOINT",
        shell_words(&reshaped.backends)
    ));
    lines.extend(
        fstab_line.map(|line| {
            format!("Or in /etc/fstab, with an x-systemd.after for each disk:\n  {line}")
        }),
    );
    lines.join("\n")
}
