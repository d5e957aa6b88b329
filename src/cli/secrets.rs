//! Getting a user's secret: from a key file, from the terminal, or through `systemd-ask-password`.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Arc;

use mubfs::pool::Unlock;
use mubfs::text::printable;
use mubfs_crypto::{KeyError, KeySlots, MasterKey, Secret, SecretKind, SlotNumber};
use parking_lot::Mutex;
use rustix::termios::{LocalModes, OptionalActions, SpecialCodeIndex, tcgetattr, tcsetattr};

use crate::common::output::shell_word;
use crate::common::secrecy;

const TRIES: usize = 3;
const AGENT: &str = "systemd-ask-password";

type Result<T> = std::result::Result<T, KeyError>;

/// What to tell a user who has just encrypted a pool, with `key_file` or with a passphrase.
pub fn lost_key_warning(key_file: Option<&Path>) -> String {
    let key = key_file.map_or("its passphrase", |_| "the key file itself");
    format!("Without {key} nothing in it can be read, so add a spare key with `mubfs key add`.")
}

/// The mount option for `key_file`. It says FILE in place of a pipe, or of a name that cannot be an option.
pub fn mount_option(key_file: &Path) -> OsString {
    let is_usable = |path: &PathBuf| {
        path.is_file() && !path.starts_with("/dev") && !path.as_os_str().as_bytes().contains(&b',')
    };
    let path = std::path::absolute(key_file).ok().filter(is_usable);
    let mut option = OsString::from("key_file=");
    option.push(path.unwrap_or_else(|| "FILE".into()));
    option
}

/// What `mubfs mount` needs before its backends in order to use `key_file`.
pub fn mount_words(key_file: Option<&Path>) -> String {
    key_file.map_or(String::new(), |path| {
        format!("-o {} ", shell_word(mount_option(path)))
    })
}

/// Refuses a new key file that lies in the pool at `mountpoint`, where it could not be read once it is needed.
pub fn check_outside_pool(key_file: Option<&Path>, mountpoint: Option<&Path>) -> Result<()> {
    let device = |path: &Path| path.metadata().ok().map(|own| own.dev());
    match (key_file, mountpoint.and_then(device)) {
        (Some(path), Some(pool)) if device(path) == Some(pool) => Err(KeyError::Unfit(
            "the key file lies in the pool that it is to open; move it to another filesystem",
        )),
        _ => Ok(()),
    }
}

pub fn read_key_file(path: &Path) -> Result<Secret> {
    let read = secrecy::begin().and_then(|()| Secret::read(SecretKind::KeyFile, File::open(path)?));
    read.map_err(|error| {
        KeyError::Unavailable(format!(
            "cannot read the key file {}: {error}",
            printable(path)
        ))
    })
}

/// A secret for a new slot: the contents of `key_file`, or else a passphrase that is typed twice.
pub fn choose(key_file: Option<&Path>) -> Result<Secret> {
    let Some(path) = key_file else {
        let passphrase = ask("New passphrase:")?;
        passphrase.check_fit()?;
        return match ask("The same again:")? == passphrase {
            true => Ok(passphrase),
            false => Err(KeyError::Unfit("the two passphrases differ")),
        };
    };
    let secret = read_key_file(path)?;
    secret.check_fit()?;
    if (path.metadata()).is_ok_and(|own| own.is_file() && own.permissions().mode() & 0o004 != 0) {
        log::warn!(
            "every user may read the key file {}; `chmod 600` ends that",
            printable(path)
        );
    }
    Ok(secret)
}

/// Opens one of `slots` with the contents of a key file, or else with a passphrase. `pool` names it in the question.
pub fn open(
    slots: &KeySlots,
    key_file: Option<&Secret>,
    pool: &str,
) -> Result<(MasterKey, SlotNumber)> {
    if let Some(secret) = key_file {
        return slots.open(secret);
    }
    if slots.list().all(|(_, kind)| kind == SecretKind::KeyFile) {
        return Err(KeyError::Unavailable(
            "the pool is encrypted, and opens only with a key file; name that with --key-file, or with \
             -o key_file=FILE for a mount"
                .to_owned(),
        ));
    }
    let mut question = format!("Passphrase for {pool}:");
    for _ in 0..TRIES {
        match slots.open(&ask(&question)?) {
            Err(KeyError::Wrong) => question = format!("That was wrong. Passphrase for {pool}:"),
            outcome => return outcome,
        }
    }
    Err(KeyError::Wrong)
}

/// Unlocks a pool as `open` does, however often it is opened, and wipes the secret after the first time.
pub struct Keyholder {
    pool: String,
    key_file: Mutex<Option<Secret>>,
    master: Mutex<Option<MasterKey>>,
}

impl Keyholder {
    pub fn new(key_file: Option<Secret>, pool: String) -> Arc<Keyholder> {
        Arc::new(Keyholder {
            pool,
            key_file: Mutex::new(key_file),
            master: Mutex::default(),
        })
    }

    pub fn unlock(self: &Arc<Self>) -> Unlock {
        let own = self.clone();
        Unlock::Ask(Arc::new(move |slots| own.master_for(slots)))
    }

    /// Whether the user has given a key, and so expects the pool to be encrypted.
    pub fn has_key(&self) -> bool {
        self.key_file.lock().is_some() || self.master.lock().is_some()
    }

    fn master_for(&self, slots: &KeySlots) -> Result<MasterKey> {
        let mut master = self.master.lock();
        if let Some(known) = &*master {
            return Ok(known.clone());
        }
        let key_file = self.key_file.lock().take();
        Ok(master
            .insert(open(slots, key_file.as_ref(), &self.pool)?.0)
            .clone())
    }
}

fn ask(question: &str) -> Result<Secret> {
    let terminal = File::options().read(true).write(true).open("/dev/tty");
    let answer = secrecy::begin().and_then(|()| match terminal {
        Ok(terminal) => ask_on_terminal(&terminal, question),
        Err(_) => ask_through_agent(question).map_err(|error| {
            io::Error::other(format!(
                "there is no terminal, and {AGENT} has failed ({error}); use a key file"
            ))
        }),
    });
    answer.map_err(|error| KeyError::Unavailable(format!("cannot ask for a passphrase: {error}")))
}

fn ask_on_terminal(mut terminal: &File, question: &str) -> io::Result<Secret> {
    let usual = tcgetattr(terminal)?;
    let (mut silent, interrupt) = (usual.clone(), usual.special_codes[SpecialCodeIndex::VINTR]);
    // A signal would leave the terminal silent. So Ctrl-C ends the line instead, as its last byte.
    silent
        .local_modes
        .remove(LocalModes::ECHO | LocalModes::ISIG);
    silent.local_modes.insert(LocalModes::ICANON);
    silent.special_codes[SpecialCodeIndex::VEOL] = interrupt;
    tcsetattr(terminal, OptionalActions::Flush, &silent)?;
    let line = TypedLine {
        terminal,
        interrupt,
    };
    let answer =
        write!(terminal, "{question} ").and_then(|()| Secret::read(SecretKind::Passphrase, line));
    tcsetattr(terminal, OptionalActions::Flush, &usual)?;
    writeln!(terminal).and(answer)
}

/// A terminal's input, which fails at Ctrl-C and at Ctrl-D.
struct TypedLine<'a> {
    terminal: &'a File,
    interrupt: u8,
}

impl io::Read for TypedLine<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.terminal.read(buffer)?;
        match buffer[..count].last() {
            Some(last) if *last != self.interrupt => Ok(count),
            _ => Err(io::Error::other("it was called off")),
        }
    }
}

fn ask_through_agent(question: &str) -> io::Result<Secret> {
    let mut command = Command::new(AGENT);
    command
        .args(["--", question])
        .stdin(Stdio::null())
        .stdout(Stdio::piped());
    let mut agent = command.spawn()?;
    let output = agent.stdout.take().expect("its output is a pipe");
    let answer = Secret::read(SecretKind::Passphrase, output);
    match agent.wait()? {
        status if status.success() || answer.is_err() => answer,
        status => Err(io::Error::other(status.to_string())),
    }
}
