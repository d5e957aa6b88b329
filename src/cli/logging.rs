//! Where messages go: standard error, and for a daemon the system log or a file.

use std::ffi::CString;
use std::fs::File;
use std::sync::OnceLock;

use env_logger::{Builder, Env, Logger, Target};
use log::{Level, LevelFilter, Log, Metadata, Record};

use crate::common::output::note;
use crate::common::secrecy;

/// A daemon's log also tells what went well, which on a terminal would be noise. The index
/// reports sled's failures itself, once.
const TERMINAL_FILTER: &str = "warn,mubfs::progress=info,fuser=error,sled=off";
const DAEMON_FILTER: &str = "info,fuser=error,sled=off";

enum Journal {
    /// The logger only filters.
    System(Logger),
    File(Logger),
}

struct Messages {
    terminal_filter: Logger,
    journal: OnceLock<Journal>,
}

static MESSAGES: OnceLock<Messages> = OnceLock::new();

fn builder(default_filter: &str) -> Builder {
    Builder::from_env(Env::default().default_filter_or(default_filter))
}

/// Sends messages to standard error.
pub fn start() {
    let terminal_filter = builder(TERMINAL_FILTER).build();
    // No setting may hide why a command failed.
    log::set_max_level(terminal_filter.filter().max(LevelFilter::Error));
    let messages = MESSAGES.get_or_init(|| Messages {
        terminal_filter,
        journal: OnceLock::new(),
    });
    log::set_logger(messages).expect("logging starts once");
}

/// Sends messages to `file` too.
pub fn add_file(file: File) {
    let mut builder = builder(DAEMON_FILTER);
    let target = Target::Pipe(Box::new(file));
    add(Journal::File(builder.target(target).build()));
}

/// Sends messages to the system log too.
pub fn add_system_log() {
    // SAFETY: the name is static, as `openlog` requires.
    unsafe { libc::openlog(c"mubfs".as_ptr(), libc::LOG_PID, libc::LOG_DAEMON) };
    add(Journal::System(builder(DAEMON_FILTER).build()));
}

fn add(journal: Journal) {
    let (Journal::System(logger) | Journal::File(logger)) = &journal;
    log::set_max_level(log::max_level().max(logger.filter()));
    if let Some(messages) = MESSAGES.get() {
        messages.journal.get_or_init(|| journal);
    }
}

fn send_to_system_log(record: &Record) {
    let priority = match record.level() {
        Level::Error => libc::LOG_ERR,
        Level::Warn => libc::LOG_WARNING,
        Level::Info => libc::LOG_INFO,
        Level::Debug | Level::Trace => libc::LOG_DEBUG,
    };
    let text = CString::new(record.args().to_string().replace('\0', " ")).unwrap_or_default();
    // SAFETY: the format takes one string, and both end in a zero byte.
    unsafe { libc::syslog(priority, c"%s".as_ptr(), text.as_ptr()) };
}

impl Log for Messages {
    fn enabled(&self, metadata: &Metadata) -> bool {
        metadata.level() <= log::max_level()
    }

    fn log(&self, record: &Record) {
        // fuser describes requests, with their names and some of their contents.
        if secrecy::has_begun()
            && record.target().starts_with("fuser")
            && record.level() > Level::Error
        {
            return;
        }
        match self.journal.get() {
            Some(Journal::File(logger)) => logger.log(record),
            Some(Journal::System(filter)) if filter.matches(record) => send_to_system_log(record),
            _ => {}
        }
        let is_fatal = record.level() == Level::Error && !record.target().starts_with("sled");
        if is_fatal || self.terminal_filter.matches(record) {
            let label = match record.level() {
                Level::Error => "error: ",
                Level::Warn => "warning: ",
                _ => "",
            };
            note(format!("mubfs: {label}{}", record.args()));
        }
    }

    fn flush(&self) {}
}
