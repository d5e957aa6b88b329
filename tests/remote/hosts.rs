//! A pool whose backends are on different hosts. Each host is a network namespace, in which every login starts
//! an sshd, so no two backends share a local socket.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::PathBuf;

use kit::{Process, Running, run, search_path, start, wait_until};

use crate::sshd::Remote;

/// What servers run in place of ssh. It notes each login, and runs the script that a test has left for that link.
const PEER_RSH: &str = r#"
for word; do case $word in h[0-9]) link=$HOST-$word; esac; done
echo $link >> logins
ssh="ssh -F $HOME/peer_config"
while [ -e held-$link ]; do sleep 0.05; done
if [ -e script-$link ]; then . ./script-$link; else exec $ssh "$@"; fi
"#;

pub struct Hosts {
    /// Its backend `N` is on the host `hN`.
    pub remote: Remote,
    _namespaces: Vec<Running>,
}

impl Hosts {
    /// With no pool yet. The hosts' keys are confined as the manual says.
    pub fn blank(count: usize) -> Hosts {
        let mut remote = Remote::blank(count);
        let url = |index| format!("ssh://h{index}{}/b{index}", remote.pool.root.display());
        remote.pool.backends = (0..count).map(url).map(PathBuf::from).collect();
        remote.pool.options = "forward";
        let root = remote.pool.root.display();
        remote.configure_client(&format!(
            "ProxyCommand nsenter --net={root}/%h.net /usr/sbin/sshd -i -f {root}/%h.config"
        ));
        let arguments = ["-q", "-t", "ed25519", "-N", "", "-f", "peer_key"];
        run(remote.pool.program("ssh-keygen").args(arguments)).succeeds();
        let client = fs::read_to_string(remote.file("ssh_config")).unwrap();
        let peer = client.replace("/key\n", "/peer_key\n");
        fs::write(remote.file("peer_config"), peer).unwrap();
        fs::write(remote.file("peer_rsh"), format!("cd $HOME{PEER_RSH}")).unwrap();
        let _namespaces = (0..count).map(|index| namespace(&remote, index)).collect();
        let confined = format!("mubfs serve --peers-only --restrict {root}");
        let hosts = Hosts {
            remote,
            _namespaces,
        };
        (0..count).for_each(|index| hosts.authorise_peers(index, &confined));
        hosts.configure();
        hosts
    }

    /// Gives the servers the pool's environment, as it is now.
    pub fn configure(&self) {
        let pool = &self.remote.pool;
        let (root, programs) = (pool.root.display(), search_path());
        let others = (pool.environment.iter()).filter(|(name, _)| name != "MUBFS_RSH");
        let others = others.map(|(name, value)| format!("{}={} ", name.display(), value.display()));
        let others: String = others.collect();
        for index in 0..pool.backends.len() {
            let settings = format!(
                r#"HostKey {root}/host_key
                AuthorizedKeysFile {root}/h{index}.keys
                StrictModes no
                SetEnv HOME={root} PATH={programs} HOST=h{index} {others} "MUBFS_RSH=sh {root}/peer_rsh"
                "#
            );
            fs::write(self.remote.file(&format!("h{index}.config")), settings).unwrap();
        }
    }

    /// Has host `index` run `forced` for the other hosts.
    pub fn authorise_peers(&self, index: usize, forced: &str) {
        let key = |name| fs::read_to_string(self.remote.file(name)).unwrap();
        let keys = format!(
            "restrict,command=\"echo $$ > $HOME/$HOST.pid; exec mubfs serve\" {}restrict,command=\"{forced}\" {}",
            key("key.pub"),
            key("peer_key.pub")
        );
        fs::write(self.remote.file(&format!("h{index}.keys")), keys).unwrap();
    }

    /// Makes the pool with one file, and mounts it for forwarding.
    pub fn start(&mut self, file_bytes: usize) {
        let pool = &mut self.remote.pool;
        pool.offline("create", &[]).succeeds();
        pool.mount();
        pool.write("file", file_bytes);
    }

    /// The latest server that the daemon has started on a host.
    pub fn server(&self, index: usize) -> Process {
        let pid = fs::read_to_string(self.remote.file(&format!("h{index}.pid"))).unwrap();
        Process::new(pid.trim().parse().unwrap())
    }

    /// Runs `script` for each login on this link. `$ssh "$@"` is the real one.
    pub fn script(&self, (from, to): Link, script: &str) {
        fs::write(self.remote.file(&format!("script-h{from}-h{to}")), script).unwrap();
    }

    /// Like `script`, and later logins hang until `mend`, so that the link stays down with its first cause.
    pub fn harm(&self, link: Link, script: &str) {
        self.script(link, &format!("touch held-$link\n{script}"));
    }

    pub fn mend(&self, (from, to): Link) {
        for name in ["script", "held"] {
            let _ = fs::remove_file(self.remote.file(&format!("{name}-h{from}-h{to}")));
        }
    }

    /// How often one host has logged in to another.
    pub fn logins(&self) -> usize {
        let logins = fs::read_to_string(self.remote.file("logins"));
        logins.unwrap_or_default().lines().count()
    }

    /// The links that `status` shows as down, with their causes, in order.
    pub fn broken_links(&self) -> Vec<(Link, String)> {
        let status = self.remote.pool.status();
        let host = |index: &serde_json::Value| index.as_u64().unwrap() as usize;
        let links = status["forwarding"]["unreachable"].as_array().unwrap();
        let mut links = Vec::from_iter(links.iter().map(|link| {
            let cause = link["reason"].as_str().unwrap().to_owned();
            ((host(&link["from"]), host(&link["to"])), cause)
        }));
        links.sort();
        links
    }

    /// The lines of the daemon's log that say that a backend was faulted.
    pub fn faults(&self) -> Vec<String> {
        let log = fs::read_to_string(self.remote.file("daemon.log")).unwrap();
        let faults = log.lines().filter(|line| line.contains("going on without"));
        faults.map(str::to_owned).collect()
    }
}

/// The host that calls, and the one that it calls.
pub type Link = (usize, usize);

fn namespace(remote: &Remote, index: usize) -> Running {
    let script = "echo ready >&2; exec sleep infinity";
    let holder = start((remote.pool.program("unshare")).args(["--net", "sh", "-c", script]));
    wait_until("the namespace exists", || {
        holder.has_said("ready") || holder.has_ended()
    });
    assert!(!holder.has_ended(), "{:?}", holder.finish());
    let name = remote.file(&format!("h{index}.net"));
    symlink(format!("/proc/{}/ns/net", holder.id()), name).unwrap();
    holder
}
