//! An sshd of the test's own, with throwaway keys, and a pool that reaches its backends through it.

use std::fs;
use std::net::{TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::Command;

use kit::{Rig, Running, delete_tree, run, search_path, start, wait_until};

pub struct Remote {
    /// Its backends are URLs of `b0`, `b1` and so on in its scratch directory.
    pub pool: Rig,
    pub port: u16,
    sshd: Option<Running>,
}

pub fn free_port() -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    listener.local_addr().unwrap().port()
}

impl Remote {
    /// Names `count` backends, with no pool on them yet.
    pub fn blank(count: usize) -> Remote {
        let mut remote = Remote {
            pool: Rig::blank(count),
            port: free_port(),
            sshd: None,
        };
        for key in ["host_key", "key"] {
            let arguments = ["-q", "-t", "ed25519", "-N", "", "-f", key];
            run(remote.pool.program("ssh-keygen").args(arguments)).succeeds();
        }
        let host_key = fs::read_to_string(remote.file("host_key.pub")).unwrap();
        fs::write(remote.file("known_hosts"), format!("* {host_key}")).unwrap();
        remote.authorise(None);
        remote.configure();
        remote.set_rsh(&remote.ssh());
        let urls = remote.pool.backends.iter().map(|path| remote.url(path));
        remote.pool.backends = urls.collect();
        remote.start_sshd();
        remote
    }

    fn configure(&self) {
        let root = self.pool.root.display();
        let programs = search_path();
        let server = format!(
            "ListenAddress 127.0.0.1:{}
             HostKey {root}/host_key
             AuthorizedKeysFile {root}/authorized_keys
             PidFile none
             StrictModes no
             SetEnv HOME={root} PATH={programs}\n",
            self.port
        );
        let client = format!(
            "IdentityFile {root}/key
             IdentitiesOnly yes
             IdentityAgent none
             UserKnownHostsFile {root}/known_hosts
             GlobalKnownHostsFile none
             KexAlgorithms curve25519-sha256\n"
        );
        fs::write(self.file("sshd_config"), server).unwrap();
        fs::write(self.file("ssh_config"), client).unwrap();
    }

    fn start_sshd(&mut self) {
        if rustix::process::geteuid().is_root() {
            fs::create_dir_all("/run/sshd").unwrap();
        }
        let mut command = self.pool.program("/usr/sbin/sshd");
        let sshd = start(
            command
                .args(["-D", "-e", "-f"])
                .arg(self.file("sshd_config")),
        );
        let has_ended = || sshd.has_ended();
        wait_until("sshd listens", || {
            has_ended() || TcpStream::connect(("127.0.0.1", self.port)).is_ok()
        });
        assert!(!has_ended(), "{:?}", sshd.finish());
        self.sshd = Some(sshd);
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.pool.root.join(name)
    }

    pub fn url(&self, path: &Path) -> PathBuf {
        format!("ssh://127.0.0.1:{}{}", self.port, path.display()).into()
    }

    /// The command that logs in with the test's key.
    pub fn ssh(&self) -> String {
        format!("ssh -F {}", self.file("ssh_config").display())
    }

    /// Adds lines to the user's ssh configuration.
    pub fn configure_client(&self, lines: &str) {
        let path = self.file("ssh_config");
        fs::write(&path, fs::read_to_string(&path).unwrap() + lines + "\n").unwrap();
    }

    /// A login of the user's own, with these flags.
    pub fn login(&self, flags: &[&str]) -> Command {
        let mut command = self.pool.program("ssh");
        command.arg("-F").arg(self.file("ssh_config")).args(flags);
        command.args(["-p", &self.port.to_string(), "127.0.0.1"]);
        command
    }

    pub fn set_rsh(&mut self, command: &str) {
        (self.pool.environment).push(("MUBFS_RSH".into(), command.into()));
    }

    /// Puts a shell script in the place of ssh.
    pub fn wrap(&mut self, script: &str) {
        let path = self.file("rsh");
        fs::write(&path, script).unwrap();
        // Through sh, since it cannot be executed while another test's child has it open for writing.
        self.set_rsh(&format!("sh {}", path.display()));
    }

    /// Lets the key in, and has sshd run `forced` in place of what the client asks for.
    pub fn authorise(&self, forced: Option<&str>) {
        let options = forced.map_or(String::new(), |line| format!(",command=\"{line}\""));
        let key = fs::read_to_string(self.file("key.pub")).unwrap();
        fs::write(
            self.file("authorized_keys"),
            format!("restrict{options} {key}"),
        )
        .unwrap();
    }

    pub fn create_and_mount(&self, flags: &[&str]) {
        self.pool.offline("create", flags).succeeds();
        self.pool.mount();
    }

    pub fn lose(&self, index: usize) {
        delete_tree(&self.file(&format!("b{index}")));
    }
}
