//! `mubfs list`.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use clap::{Args, ValueHint};
use mubfs::pool::peek_at_settings;
use mubfs::text::printable;
use mubfs_backends::Label;
use serde_json::{Value, json};

use crate::cli::search::{SEARCH_TIMEOUT, at_once, label_at, tell_apart};
use crate::common::failure::{During, Exit, Result};
use crate::common::health::{path_of, word};
use crate::common::layout::Layout;
use crate::common::mount_table;
use crate::common::output::{json_path, json_paths, print, print_json, shell_word, shell_words};
use crate::control::Client;

/// The most entries of one directory that are looked at.
const MAX_ENTRIES: usize = 10_000;

/// Show the pools of this machine, and how to mount them
///
/// Shows the pools that are mounted, and those with backends at the top of a mounted filesystem or one
/// level below. With directories, it searches those instead, two levels deep. It writes nothing.
#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Arguments {
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
    /// Where to search
    #[arg(value_name = "DIRECTORY", value_hint = ValueHint::DirPath)]
    directories: Vec<PathBuf>,
}

const EXAMPLES: &str = "\
Examples:
  mubfs list
  mubfs list --json /media /srv";

struct FoundPool {
    pool: String,
    /// Empty unless one was set.
    name: String,
    layout: Layout,
    backends: Vec<OsString>,
    /// Its mount point and its state.
    mounted: Option<(PathBuf, String)>,
}

impl FoundPool {
    fn command(&self) -> String {
        let lacks_some = self.backends.len() < self.layout.backends;
        let find = if lacks_some { " --find" } else { "" };
        let mountpoint =
            (self.mounted.as_ref()).map_or("MOUNTPOINT".to_owned(), |(path, _)| shell_word(path));
        let backends = shell_words(&self.backends);
        format!("mubfs mount{find} {backends} {mountpoint}")
    }
}

pub fn run(arguments: Arguments) -> Result<Exit> {
    let mut pools = mounted()?;
    let mut found = search(&arguments.directories)?;
    for backend in pools.iter().flat_map(|pool| &pool.backends) {
        found.remove(Path::new(backend));
    }
    pools.extend(group(found));
    match (arguments.json, pools.is_empty()) {
        (true, _) => print_json(&json!({ "pools": Vec::from_iter(pools.iter().map(to_json)) })),
        (false, true) => {
            print("No pool was found. If its disks are mounted, name the directories to search.")
        }
        (false, false) => print(Vec::from_iter(pools.iter().map(to_text)).join("\n\n")),
    }?;
    Ok(Exit::Done)
}

fn mounted() -> Result<Vec<FoundPool>> {
    let mut pools = Vec::new();
    for mount in mount_table::pools()? {
        match Client::status(&mount) {
            Ok((report, _)) => pools.push(FoundPool {
                name: report.settings.name,
                backends: Vec::from_iter(report.status.backends.iter().map(|b| path_of(b).into())),
                mounted: Some((mount.path, word(report.status.state))),
                pool: report.pool,
                layout: report.layout,
            }),
            Err(failure) => log::warn!("{}: {failure}", printable(&mount.path)),
        }
    }
    Ok(pools)
}

fn search(directories: &[PathBuf]) -> Result<BTreeMap<PathBuf, Label>> {
    for directory in directories {
        std::fs::read_dir(directory).during(format!("search {}", printable(directory)))?;
    }
    let (roots, depth) = match directories {
        [] => (mount_table::local_filesystems()?, 1),
        given => (given.iter().map(|d| mount_table::resolve(d)).collect(), 2),
    };
    let pools = Vec::from_iter(mount_table::pools()?.into_iter().map(|mount| mount.path));
    let answers = at_once(roots.clone(), SEARCH_TIMEOUT, move |root| {
        labels_below(&root, depth, &pools)
    });
    let mut found = BTreeMap::new();
    for (root, answer) in roots.iter().zip(answers) {
        match answer {
            Some(labels) => found.extend(labels),
            None => log::warn!("{} does not answer", printable(root)),
        }
    }
    Ok(found)
}

/// The mount points of `pools` are passed over, since a pool that waits for its backends would not answer.
fn labels_below(directory: &Path, depth: u32, pools: &[PathBuf]) -> Vec<(PathBuf, Label)> {
    if pools.iter().any(|pool| pool == directory) {
        return Vec::new();
    }
    if let Some(label) = label_at(directory) {
        return vec![(directory.to_owned(), label)];
    }
    let entries = (depth > 0)
        .then(|| std::fs::read_dir(directory).ok())
        .flatten();
    let entries = entries.into_iter().flatten().flatten().take(MAX_ENTRIES);
    let directories = entries.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()));
    directories
        .flat_map(|entry| labels_below(&entry.path(), depth - 1, pools))
        .collect()
}

/// An entry for each pool, and more where there are copies of it or backends that it has replaced.
fn group(found: BTreeMap<PathBuf, Label>) -> Vec<FoundPool> {
    let mut pools = BTreeMap::<String, Vec<PathBuf>>::new();
    for (path, label) in &found {
        pools
            .entry(label.pool.to_string())
            .or_default()
            .push(path.clone());
    }
    let sets = pools.into_values().flat_map(|paths| {
        let columns = BTreeSet::from_iter(paths.iter().map(|path| found[path].column));
        match columns.len() == paths.len() {
            true => vec![paths],
            false => tell_apart(paths),
        }
    });
    let listed = |mut paths: Vec<PathBuf>| {
        let label = found[&paths[0]];
        paths.sort();
        let sites = Vec::from_iter(paths.iter().map(mubfs_backends::directory));
        let settings = at_once([sites], SEARCH_TIMEOUT, |sites| peek_at_settings(&sites)).remove(0);
        FoundPool {
            name: settings.unwrap_or_default().name,
            pool: label.pool.to_string(),
            layout: Layout::of(&label.shape),
            backends: paths.into_iter().map(OsString::from).collect(),
            mounted: None,
        }
    };
    sets.map(listed).collect()
}

fn to_json(listed: &FoundPool) -> Value {
    json!({
        "backends": json_paths(&listed.backends),
        "command": listed.command(),
        "mountpoint": listed.mounted.as_ref().map(|(path, _)| json_path(path)),
        "name": Some(&listed.name).filter(|name| !name.is_empty()),
        "needed": listed.layout.needed(),
        "parity": listed.layout.parity,
        "pool": listed.pool,
        "state": listed.mounted.as_ref().map(|(_, state)| state),
    })
}

fn to_text(listed: &FoundPool) -> String {
    let place = match &listed.mounted {
        Some((path, state)) => format!("{state}, mounted at {}", printable(path)),
        None => format!(
            "not mounted; {} of {} backends found",
            listed.backends.len(),
            listed.layout.backends
        ),
    };
    let name = match &*listed.name {
        "" => String::new(),
        name => format!("{}, ", printable(name)),
    };
    format!(
        "{name}{} ({}): {place}\n  {}",
        listed.pool,
        listed.layout,
        listed.command()
    )
}
