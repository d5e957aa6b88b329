//! `mubfs key`.

use std::path::PathBuf;

use clap::{Args, Subcommand, ValueHint, value_parser};
use mubfs_crypto::{KeyError, KeySlots, MAX_SLOTS, MasterKey, SecretKind, SlotNumber};
use serde_json::json;

use crate::cli::access::{Answer, PoolArguments};
use crate::cli::secrets;
use crate::common::failure::{Exit, Result, fail};
use crate::common::health;
use crate::common::output::{print, print_json, table};
use crate::control::key_requests::{EncodedSlots, KeyRequest};

/// Add, remove and list the keys of an encrypted pool
///
/// A pool has up to 16 keys, each a passphrase or a key file in a numbered slot. Any one opens it. These
/// commands work on a pool that is mounted or not, and rewrite no data.
#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Arguments {
    #[command(subcommand)]
    command: Action,
}

const EXAMPLES: &str = "\
Examples:
  mubfs key add --new-key-file /root/pool.key /mnt/pool
  mubfs key list /mnt/pool
  mubfs key remove --slot 0 --key-file /root/pool.key /mnt/pool";

#[derive(Subcommand)]
enum Action {
    /// Add a key
    ///
    /// It takes one of the pool's keys, and then the new one.
    #[command(after_help = "Examples:\n  mubfs key add --new-key-file /root/pool.key /mnt/pool")]
    Add {
        /// The new key, in place of a new passphrase: at least 32 random bytes
        #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
        new_key_file: Option<PathBuf>,
        /// The slot to put it in [default: the first that is free]
        #[arg(long, value_name = "N", value_parser = value_parser!(u8).range(..i64::from(MAX_SLOTS)))]
        slot: Option<u8>,
        #[command(flatten)]
        pool: PoolArguments,
    },
    /// Remove a key, unless it is the last
    ///
    /// It removes the key that is given. With --slot, the key that is given must be one that stays.
    /// Whoever has the removed key can still read a copy of a backend from before, and may find the old
    /// slot in the disks' free space.
    #[command(after_help = "Examples:\n  mubfs key remove --key-file /root/old.key /mnt/pool")]
    Remove {
        /// The slot to empty
        #[arg(long, value_name = "N", value_parser = value_parser!(u8).range(..i64::from(MAX_SLOTS)))]
        slot: Option<u8>,
        #[command(flatten)]
        pool: PoolArguments,
    },
    /// Show the slots that are in use
    ///
    /// It needs no key. With --key-file, it also shows which slot that opens.
    #[command(after_help = "Examples:\n  mubfs key list --json /mnt/pool")]
    List {
        /// Print the result as JSON
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        pool: PoolArguments,
    },
}

pub fn run(arguments: Arguments) -> Result<Exit> {
    match arguments.command {
        Action::Add {
            new_key_file,
            slot,
            pool,
        } => add(&pool, new_key_file, slot.map(SlotNumber)),
        Action::Remove { slot, pool } => remove(&pool, slot.map(SlotNumber)),
        Action::List { json, pool } => list(&pool, json),
    }?;
    Ok(Exit::Done)
}

fn ask(pool: &PoolArguments, request: KeyRequest) -> Result<(KeySlots, Answer)> {
    let (slots, answer) = pool.ask_keys(request)?;
    Ok((slots.ok_or(KeyError::NotEncrypted)?, answer))
}

fn open(pool: &PoolArguments, slots: &KeySlots) -> Result<(MasterKey, SlotNumber)> {
    Ok(secrets::open(
        slots,
        pool.read_key_file()?.as_ref(),
        &pool.title(),
    )?)
}

fn replace(pool: &PoolArguments, seen: &KeySlots, new: &KeySlots) -> Result<()> {
    let [seen, new] = [seen, new].map(EncodedSlots::of);
    let (_, answer) = ask(pool, KeyRequest::Replace { seen, new })?;
    health::warn_unless_healthy(&answer.report.status);
    Ok(())
}

fn add(
    pool: &PoolArguments,
    new_key_file: Option<PathBuf>,
    wanted: Option<SlotNumber>,
) -> Result<bool> {
    let (seen, answer) = ask(pool, KeyRequest::Show)?;
    seen.free_slot(wanted)?;
    secrets::check_outside_pool(new_key_file.as_deref(), answer.mountpoint())?;
    let ((master, _), mut new) = (open(pool, &seen)?, seen.clone());
    let secret = secrets::choose(new_key_file.as_deref())?;
    // Otherwise removing that key would leave it in force.
    if let Ok((_, slot)) = seen.open(&secret) {
        return fail(format!("that key is in slot {slot} already"));
    }
    let slot = new.add(&master, &secret, wanted)?;
    replace(pool, &seen, &new)?;
    print(format!("Added a {} in slot {slot}.", noun(secret.kind())))
}

fn remove(pool: &PoolArguments, wanted: Option<SlotNumber>) -> Result<bool> {
    let (seen, _) = ask(pool, KeyRequest::Show)?;
    let mut new = seen.clone();
    let slot = match wanted {
        Some(slot) => {
            new.remove(slot)?;
            match open(pool, &seen)?.1 {
                given if given == slot => fail(format!(
                    "that is the key in slot {slot} itself; give one that stays, or leave out --slot"
                )),
                _ => Ok(slot),
            }?
        }
        None if seen.list().count() == 1 => return Err(KeyError::LastSlot.into()),
        None => {
            let key_file = pool.read_key_file()?;
            let slot = secrets::open(&seen, key_file.as_ref(), &pool.title())?.1;
            new.remove(slot)?;
            if let Some(Ok((_, other))) = key_file.map(|secret| new.open(&secret)) {
                log::warn!("that file also holds the passphrase in slot {other}, which stays");
            }
            slot
        }
    };
    replace(pool, &seen, &new)?;
    print(format!(
        "Removed the key in slot {slot}. With a copy of a backend from before, or with what is left in the \
         disks' free space, it can still open the pool."
    ))
}

fn list(pool: &PoolArguments, as_json: bool) -> Result<bool> {
    let (slots, _) = ask(pool, KeyRequest::Show)?;
    let given = pool
        .key_file
        .as_ref()
        .map(|_| open(pool, &slots))
        .transpose()?;
    let is_given = |slot| given.as_ref().is_some_and(|(_, own)| *own == slot);
    if as_json {
        let describe = |(slot, kind): (SlotNumber, _)| json!({ "given": is_given(slot), "kind": noun(kind).replace(' ', "_"), "slot": slot.0 });
        return print_json(&json!({ "keys": Vec::from_iter(slots.list().map(describe)) }));
    }
    let row = |(slot, kind): (SlotNumber, _)| {
        let note = if is_given(slot) {
            " (the one given)"
        } else {
            ""
        };
        [slot.to_string(), format!("{}{note}", noun(kind))]
    };
    let mut rows = vec![["SLOT", "KEY"].map(str::to_owned)];
    rows.extend(slots.list().map(row));
    print(table(b"><", &rows))
}

fn noun(kind: SecretKind) -> &'static str {
    match kind {
        SecretKind::KeyFile => "key file",
        SecretKind::Passphrase => "passphrase",
    }
}
