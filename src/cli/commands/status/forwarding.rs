//! What `status` says about backends that are asked to forward and do not.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

use mubfs::pool::{BrokenLink, NonForwarder, Status};
use mubfs::text::printable;
use serde_json::{Value, json};

use crate::common::output::{counted, json_path, shell_word, shell_words};

const REMEDY: &str = "\
Each command makes one such login by hand, shows what is wrong, and lets you accept a new host key.
It prints the version of mubfs once the login works. Use a key that gives you a shell on the first host.
remote.md says how to set up the keys. A link that is mended is in use again within a minute.";

fn index_of(status: &Status, path: &[u8]) -> Option<usize> {
    (status.backends.iter()).find_map(|own| (own.path == path).then_some(own.index))
}

fn name_of(status: &Status, path: &[u8]) -> String {
    let index = index_of(status, path).map_or("?".to_owned(), |index| index.to_string());
    format!("{index} ({})", printable(OsStr::from_bytes(path)))
}

/// `ssh://[USER@]HOST[:PORT]`, which ssh takes as a destination.
fn host_of(url: &[u8]) -> Option<&OsStr> {
    let rest = url.strip_prefix(b"ssh://")?;
    let path_bytes = rest.len() - rest.iter().position(|byte| *byte == b'/')?;
    Some(OsStr::from_bytes(&url[..url.len() - path_bytes]))
}

/// Logs in to the link's first host with the command `rsh`, and from there to the second.
fn login_command(link: &BrokenLink, rsh: Option<OsString>) -> Option<String> {
    let (from, to) = (host_of(&link.from)?, host_of(&link.to)?);
    let given = shlex::bytes::split(rsh.unwrap_or_default().as_bytes()).unwrap_or_default();
    let mut words = Vec::from_iter(given.iter().map(|word| OsStr::from_bytes(word)));
    words.extend(words.is_empty().then_some(OsStr::new("ssh")));
    // The first host's shell reads this again.
    let there = format!("ssh -n {} mubfs --version", shell_word(to));
    words.extend([OsStr::new("-t"), from, OsStr::new(&there)]);
    Some(shell_words(words))
}

fn command_for(link: &BrokenLink) -> Option<String> {
    login_command(link, std::env::var_os("MUBFS_RSH"))
}

pub fn to_json(status: &Status) -> Value {
    let path = |path: &[u8]| json_path(OsStr::from_bytes(path));
    let unable = |own: &NonForwarder| {
        let index = index_of(status, &own.path);
        json!({ "index": index, "path": path(&own.path), "reason": own.reason })
    };
    let unreachable = |link: &BrokenLink| {
        json!({
            "from": index_of(status, &link.from),
            "from_path": path(&link.from),
            "to": index_of(status, &link.to),
            "to_path": path(&link.to),
            "reason": link.reason,
            "command": command_for(link),
        })
    };
    status.forwarding.as_ref().map_or(Value::Null, |found| {
        json!({
            "unable": Vec::from_iter(found.unable.iter().map(unable)),
            "unreachable": Vec::from_iter(found.unreachable.iter().map(unreachable)),
        })
    })
}

pub fn summary(status: &Status) -> Option<String> {
    let found = status.forwarding.as_ref()?;
    let [backends, links] = [
        (found.unable.len(), "backend"),
        (found.unreachable.len(), "link"),
    ]
    .map(|(count, noun)| (count > 0).then(|| counted(count, noun)));
    let exceptions = Vec::from_iter([backends, links].into_iter().flatten()).join(" and ");
    Some(match exceptions.is_empty() {
        true => "on".to_owned(),
        false => format!("on, but this machine relays for {exceptions}; see below"),
    })
}

/// A paragraph for the backends that cannot forward, and one for the links that are down.
pub fn details(status: &Status) -> Vec<String> {
    let Some(found) = &status.forwarding else {
        return Vec::new();
    };
    let unable = found.unable.iter().map(|own| {
        let (name, reason) = (name_of(status, &own.path), printable(&own.reason));
        format!("Backend {name} cannot forward: {reason}")
    });
    let mut links = Vec::new();
    for link in &found.unreachable {
        let [from, to] = [&link.from, &link.to].map(|path| name_of(status, path));
        let reason = printable(&link.reason);
        links.push(format!("Backend {from} cannot reach {to}: {reason}"));
        // Backends that share hosts share a command.
        let command = command_for(link).map(|command| format!("  {command}"));
        links.extend(command.filter(|line| !links.contains(line)));
    }
    links.extend((!links.is_empty()).then(|| REMEDY.to_owned()));
    let paragraphs = [Vec::from_iter(unable), links].map(|lines| lines.join("\n"));
    paragraphs
        .into_iter()
        .filter(|text| !text.is_empty())
        .collect()
}
