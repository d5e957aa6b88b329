//! Asking for a passphrase, on a terminal and through `systemd-ask-password`.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixDatagram;
use std::path::PathBuf;

use kit::{Outcome, Rig, Running, files_under, wait_until};
use rustix::pty::{OpenptFlags, grantpt, openpt, ptsname, unlockpt};
use rustix::termios::{LocalModes, tcgetattr};

const PASSPHRASE: &str = "a long and rather gööd phrase";

/// Runs a line of bash on a terminal of its own, and types each answer once its question is shown.
fn at_terminal(pool: &Rig, line: &str, dialogue: &[(&str, &str)]) -> Outcome {
    let mut keyboard =
        File::from(openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC).unwrap());
    grantpt(&keyboard)
        .and_then(|()| unlockpt(&keyboard))
        .unwrap();
    let path = PathBuf::from(std::ffi::OsStr::from_bytes(
        ptsname(&keyboard, Vec::new()).unwrap().as_bytes(),
    ));
    let flags = rustix::fs::OFlags::RDWR | rustix::fs::OFlags::NOCTTY | rustix::fs::OFlags::CLOEXEC;
    let terminal = rustix::fs::open(&path, flags, rustix::fs::Mode::empty()).unwrap();
    rustix::io::ioctl_fionbio(&keyboard, true).unwrap();
    let (running, mut screen) = (
        pool.start_bash(&format!("setsid --ctty --wait {line} < {path:?}")),
        Vec::new(),
    );
    for (question, answer) in dialogue {
        screen.clear();
        wait_until(question, || {
            let _ = keyboard.read_to_end(&mut screen);
            String::from_utf8_lossy(&screen).contains(question)
        });
        assert!(!String::from_utf8_lossy(&screen).contains(PASSPHRASE));
        keyboard.write_all(answer.as_bytes()).unwrap();
    }
    let outcome = running.finish();
    assert!(
        tcgetattr(terminal)
            .unwrap()
            .local_modes
            .contains(LocalModes::ECHO | LocalModes::ISIG)
    );
    outcome
}

#[test]
fn a_passphrase_is_typed_unseen_twice_for_a_new_pool_and_up_to_three_times_for_a_mount() {
    let (mut pool, typed) = (Rig::blank(3), format!("{PASSPHRASE}\n"));
    let create =
        |dialogue: &[(&str, &str)]| at_terminal(&pool, "mubfs create --encrypt b0 b1 b2", dialogue);
    create(&[("New passphrase", "short\n")])
        .exits(1)
        .says("8 bytes");
    create(&[("New passphrase", &typed), ("again", "something else\n")])
        .exits(1)
        .says("differ");
    create(&[("New passphrase", "half of it\x03")])
        .exits(1)
        .says("called off");
    assert!(!pool.backends[0].exists());
    create(&[("New passphrase", &typed), ("again", &typed)])
        .succeeds()
        .prints("encrypted");
    let dialogue = [("Passphrase for", "a slip\n"), ("That was wrong", &typed)];
    at_terminal(&pool, "mubfs mount b0 b1 b2 mnt", &dialogue).succeeds();
    pool.adopt_daemon();
    pool.write("file", 100_000);
    pool.unmount();
    fs::write(pool.root.join("phrase"), typed).unwrap();
    pool.mount_with(&["-o", "key_file=phrase"]);
    pool.verify();
}

/// Starts a line of bash with no terminal, whose questions go to the directory `asked`.
fn as_at_boot(pool: &Rig, line: &str) -> Running {
    let script = format!("mount --bind asked /run/systemd/ask-password && {line}");
    fs::create_dir_all(pool.root.join("asked"))
        .and_then(|()| fs::create_dir_all("/run/systemd/ask-password"))
        .unwrap();
    pool.start_bash(&format!("setsid --wait unshare --mount sh -c '{script}'"))
}

/// Answers as one of systemd's password agents does.
fn answer(pool: &Rig, question: &str, passphrase: &str) {
    let mut socket = None;
    wait_until(question, || {
        let is_question = |path: &PathBuf| path.file_stem().is_some_and(|stem| stem == "ask");
        let texts = files_under(&pool.root.join("asked"))
            .into_iter()
            .filter(is_question)
            .flat_map(fs::read_to_string);
        socket = texts
            .filter(|text| text.contains(question))
            .find_map(|text| {
                let name = text
                    .lines()
                    .find_map(|line| line.strip_prefix("Socket=/run/systemd/ask-password/"))?;
                Some(pool.root.join("asked").join(name))
            });
        socket.is_some()
    });
    UnixDatagram::unbound()
        .unwrap()
        .send_to(format!("+{passphrase}").as_bytes(), socket.unwrap())
        .unwrap();
}

#[test]
fn with_no_terminal_the_passphrase_is_asked_for_through_systemd() {
    let mut pool = Rig::blank(3);
    pool.create_encrypted();
    pool.mount();
    pool.write_bytes("file", b"contents".to_vec());
    pool.unmount();
    let adding = as_at_boot(&pool, "mubfs key add --key-file pool.key b0 b1 b2");
    answer(&pool, "New passphrase", PASSPHRASE);
    answer(&pool, "again", PASSPHRASE);
    adding.finish().succeeds().prints("passphrase in slot 1");
    let mounting = as_at_boot(
        &pool,
        "mubfs b0,b1,b2 mnt -o rw && cat mnt/file && mubfs unmount mnt",
    );
    answer(&pool, "Passphrase for mnt", "a slip");
    answer(&pool, "That was wrong", PASSPHRASE);
    mounting.finish().succeeds().prints("contents");
    let mount = format!(
        "setsid --wait env PATH=/absent {} mount b0 b1 b2 mnt",
        kit::binary()
    );
    pool.bash(&mount).exits(1).says("systemd-ask-password");
}
