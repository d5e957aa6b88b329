//! `mubfs quota`.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use clap::{ArgGroup, Args, Subcommand, ValueHint};
use mubfs::text::printable;
use nix::unistd::{Uid, User};
use serde_json::{Value, json};

use crate::cli::access::{Answer, PoolArguments};
use crate::cli::copies::directory_in_pool;
use crate::common::failure::{Exit, Result, fail};
use crate::common::output::{bytes, json_path, print, print_json, table};
use crate::common::size::parse_bytes;
use crate::control::quota_requests::{Limited, ListedQuota, QuotaRequest};
use crate::control::requests::Request;

/// Limit the space of a user or a directory
///
/// A write that would exceed a quota fails with "Disk quota exceeded". Space counts as du counts it, with no
/// parity and no snapshots. A quota also allows one file for each KiB of its size, and at least 1,024.
#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Arguments {
    #[command(subcommand)]
    command: Action,
}

const EXAMPLES: &str = "\
Examples:
  mubfs quota set --user alice 200G /mnt/pool
  mubfs quota set --directory backups/laptop 1T /mnt/pool
  mubfs quota list /mnt/pool";

const SET_EXAMPLES: &str = "\
Examples:
  mubfs quota set --user alice 200G /mnt/pool
  mubfs quota set --directory /mnt/pool/backups/laptop 1T /mnt/pool
  mubfs quota set --user alice none /mnt/pool";

#[derive(Subcommand)]
enum Action {
    /// Set, change or end a quota
    ///
    /// It returns once the files that are there have been counted, and the pool stays in use meanwhile. Inside
    /// a directory with a quota, df shows that quota. A move into or out of it is a copy, as between two
    /// filesystems, and a hard link across its edge is refused. Once a pool has had a quota, releases 0.1 and
    /// 0.2 refuse it.
    #[command(after_help = SET_EXAMPLES)]
    Set(Setting),
    /// Show each quota, and how much of it is used
    #[command(after_help = "Examples:\n  mubfs quota list --json /mnt/pool")]
    List {
        /// Print the result as JSON
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        pool: PoolArguments,
    },
}

#[derive(Args)]
#[command(group = ArgGroup::new("subject").required(true))]
struct Setting {
    /// Limit all files that this user owns: a name or a number
    #[arg(long, group = "subject", value_hint = ValueHint::Username)]
    user: Option<String>,
    /// Limit all files below this directory: relative to the pool's root, or absolute and under the mount point
    #[arg(long, group = "subject", value_name = "PATH", value_hint = ValueHint::DirPath)]
    directory: Option<PathBuf>,
    /// The most space, such as 500G or 2TB, or `none` to end the quota
    #[arg(value_parser = parse_limit)]
    size: Limit,
    #[command(flatten)]
    pool: PoolArguments,
}

#[derive(Clone, Copy)]
struct Limit(Option<u64>);

fn parse_limit(text: &str) -> std::result::Result<Limit, String> {
    match text {
        "none" => Ok(Limit(None)),
        _ => (parse_bytes(text).map(|bytes| Limit(Some(bytes))))
            .map_err(|cause| format!("{cause}; `none` ends a quota")),
    }
}

pub fn run(arguments: Arguments) -> Result<Exit> {
    match arguments.command {
        Action::Set(setting) => set(&setting),
        Action::List { json, pool } => {
            let (listed, answer) = ask(&pool, QuotaRequest::List)?;
            let describe = |quota| to_json(quota, &answer);
            match json {
                true => {
                    print_json(&json!({ "quotas": Vec::from_iter(listed.iter().map(describe)) }))
                }
                false => print(to_text(&listed, &answer)),
            }
        }
    }?;
    Ok(Exit::Done)
}

fn ask(pool: &PoolArguments, request: QuotaRequest) -> Result<(Vec<ListedQuota>, Answer)> {
    let mut answer = pool.ask(Request::Quota(request), &mut |_| true)?;
    match answer.report.quotas.take() {
        Some(report) => Ok((report.listed, answer)),
        None => fail("the daemon has not said how it went"),
    }
}

fn set(setting: &Setting) -> Result<bool> {
    let (pool, path) = (&setting.pool, setting.directory.as_deref());
    let subject = match &setting.user {
        Some(user) => Limited::User(find_user(user)?),
        None if path == Some(Path::new("")) => {
            return fail("the path is empty; the pool's root is `.`");
        }
        None => {
            let absolute = path.filter(|own| own.is_absolute());
            let asked = absolute
                .map(|_| ask(pool, QuotaRequest::List))
                .transpose()?;
            let mountpoint = asked.as_ref().and_then(|(_, answer)| answer.mountpoint());
            Limited::Directory(directory_in_pool(path, mountpoint)?)
        }
    };
    let request = QuotaRequest::Set {
        subject: subject.clone(),
        limit_bytes: setting.size.0,
    };
    let (listed, answer) = ask(pool, request)?;
    let name = title(&subject, &answer);
    let Some(quota) = listed.first() else {
        return print(format!("The {name} has no quota"));
    };
    if quota.used_bytes > quota.limit_bytes || quota.inodes > quota.limit_inodes {
        log::warn!("the {name} is over its quota already; nothing is deleted, but it cannot grow");
    }
    let (used, limit) = (bytes(quota.used_bytes), bytes(quota.limit_bytes));
    print(format!(
        "The {name} has a quota of {limit}, and uses {used}"
    ))
}

/// As for `chown`, a name comes before a number.
fn find_user(text: &str) -> Result<u32> {
    let named = User::from_name(text).ok().flatten();
    let numbered = text.parse().ok().filter(|id| *id != u32::MAX);
    match named.map(|user| user.uid.as_raw()).or(numbered) {
        Some(id) => Ok(id),
        None => fail(format!(
            "this machine has no user {}; `getent passwd` lists them, and a number works too",
            printable(text)
        )),
    }
}

fn user_name(id: u32) -> Option<String> {
    Some(User::from_uid(Uid::from_raw(id)).ok()??.name)
}

/// Relative to the pool's root, unless it is mounted.
fn shown_path(path: &OsStr, answer: &Answer) -> PathBuf {
    match (answer.mountpoint(), path.is_empty()) {
        (Some(root), true) => root.to_owned(),
        (Some(root), false) => root.join(path),
        (None, true) => PathBuf::from("."),
        (None, false) => PathBuf::from(path),
    }
}

fn title(subject: &Limited, answer: &Answer) -> String {
    match subject {
        Limited::User(id) => format!("user {}", user_name(*id).map_or(id.to_string(), printable)),
        Limited::Directory(path) => format!("directory {}", printable(shown_path(path, answer))),
    }
}

fn to_json(quota: &ListedQuota, answer: &Answer) -> Value {
    let (kind, id, path) = match &quota.subject {
        Limited::User(id) => ("user", Some(*id), None),
        Limited::Directory(path) => ("directory", None, Some(shown_path(path, answer))),
    };
    json!({
        "counting": quota.is_counting,
        "inodes": quota.inodes,
        "kind": kind,
        "limit_bytes": quota.limit_bytes,
        "limit_inodes": quota.limit_inodes,
        "path": path.map(json_path),
        "uid": id,
        "used_bytes": quota.used_bytes,
        "user": id.and_then(user_name),
    })
}

fn to_text(listed: &[ListedQuota], answer: &Answer) -> String {
    if listed.is_empty() {
        return "The pool has no quotas.".to_owned();
    }
    let row = |own: &ListedQuota| {
        let remark = match own.is_counting {
            true => "  (still counting)",
            false if own.used_bytes > own.limit_bytes => "  (over its quota)",
            false if own.inodes >= own.limit_inodes => "  (can have no more files)",
            false => "",
        };
        [
            bytes(own.used_bytes),
            bytes(own.limit_bytes),
            own.inodes.to_string(),
            title(&own.subject, answer) + remark,
        ]
    };
    let mut rows = vec![["USED", "QUOTA", "FILES", "OF"].map(str::to_owned)];
    rows.extend(listed.iter().map(row));
    table(b">>><", &rows)
}
