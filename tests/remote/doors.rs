//! What a server lets peers do, as seen by clients and peers that are not mubfs.

use std::fs::{self, File};
use std::io::{ErrorKind, Read, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::symlink;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::path::Path;
use std::process::Child;

use borsh::{BorshDeserialize, BorshSerialize};
use kit::{NOBODY, Process, Rig, TIMEOUT};
use mubfs_backends::BackendError;

use crate::strangers::{GREETING, message, serve};

const TOKEN: [u8; 32] = [7; 32];

/// A `mubfs serve`, and the talk with it.
struct Talk(Child);

impl Talk {
    fn start(arguments: &[&str]) -> Talk {
        let mut talk = Talk(serve(arguments, GREETING));
        talk.output().read_exact(&mut [0; GREETING.len()]).unwrap();
        talk
    }

    fn output(&mut self) -> &mut impl Read {
        self.0.stdout.as_mut().unwrap()
    }

    fn send(&mut self, bytes: &[u8]) {
        self.0.stdin.as_mut().unwrap().write_all(bytes).unwrap();
    }

    /// The answer without its tag, or the error.
    fn ask(&mut self, body: impl BorshSerialize) -> Result<Vec<u8>, String> {
        self.send(&message(&borsh::to_vec(&body).unwrap()));
        loop {
            match &Vec::<u8>::deserialize_reader(self.output()).unwrap()[..] {
                [1, _, _, _, _, 1, _, answer @ ..] => return Ok(answer.to_vec()),
                [1, _, _, _, _, 0, error @ ..] => {
                    return Err(BackendError::try_from_slice(error).unwrap().to_string());
                }
                _ => {}
            }
        }
    }

    fn open(&mut self, path: &Path) -> Result<Vec<u8>, String> {
        self.ask((1u8, 0u32, 1u8, path.as_os_str().as_bytes()))
    }

    /// A server that holds the backend at `path`, and the name of its door.
    fn holding(path: &Path) -> (Talk, u128) {
        let mut talk = Talk::start(&[]);
        talk.open(path).unwrap();
        let answer = talk.ask((1u8, 0u32, [3u8, 28, 0], TOKEN)).unwrap();
        let door = u128::try_from_slice(&answer[answer.len() - 16..]).unwrap();
        (talk, door)
    }

    fn visiting(arguments: &[&str], door: u128, token: [u8; 32]) -> Result<Talk, String> {
        let mut talk = Talk::start(arguments);
        talk.ask((3u8, door, token)).map(|_| talk)
    }

    /// What it says until it ends, which it must.
    fn last_words(mut self) -> String {
        assert!(Process::new(self.0.id()).ends_within(TIMEOUT));
        let mut bytes = Vec::new();
        self.output().read_to_end(&mut bytes).unwrap();
        String::from_utf8_lossy(&bytes).into_owned()
    }
}

impl Drop for Talk {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

fn refusal(arguments: &[&str], door: u128, token: [u8; 32]) -> String {
    Talk::visiting(arguments, door, token).err().unwrap()
}

fn address(door: u128) -> SocketAddr {
    SocketAddr::from_abstract_name(format!("mubfs-peers-{door:032x}")).unwrap()
}

/// Runs `action` on a thread of the user nobody. The kernel keeps a user id for each thread.
fn as_nobody<T: Send>(action: impl FnOnce() -> T + Send) -> T {
    let switched = || {
        // SAFETY: the call takes only a number. Unlike the C library's, it changes no other thread.
        assert_eq!(unsafe { libc::syscall(libc::SYS_setuid, NOBODY) }, 0);
        action()
    };
    std::thread::scope(|scope| scope.spawn(switched).join().unwrap())
}

#[test]
fn a_door_opens_only_for_its_token_and_only_while_its_client_is_there() {
    let rig = Rig::create(2, &[]);
    let (mut holder, door) = Talk::holding(&rig.backends[0]);
    assert!(refusal(&[], door, [8; 32]).contains("the token is wrong"));
    assert!(refusal(&[], door ^ 1, TOKEN).contains("not open"));
    let visitor = Talk::visiting(&[], door, TOKEN).unwrap();

    holder.0.stdin.take();
    holder.last_words();
    visitor.last_words();
    assert!(refusal(&[], door, TOKEN).contains("not open"));
    File::open(&rig.backends[0]).unwrap().try_lock().unwrap();
}

#[test]
fn a_peer_cannot_make_a_client_s_calls() {
    let rig = Rig::create(2, &[]);
    let (_holder, door) = Talk::holding(&rig.backends[0]);
    let mut visitor = Talk::visiting(&[], door, TOKEN).unwrap();
    let erase = borsh::to_vec(&(1u8, 0u32, 3u8, 17u8)).unwrap();
    let seal = blake3::hash(&[&erase[..], &1u64.to_le_bytes()].concat());
    visitor.send(&[&message(&erase), &seal.as_bytes()[..16]].concat());
    assert!(visitor.last_words().contains("broke the protocol"));
    assert!(rig.backends[0].join("log").exists());

    let opened = Talk::start(&["--peers-only"]).open(&rig.backends[1]);
    assert!(opened.unwrap_err().contains("only for forwarding"));
}

#[test]
fn a_confined_peer_reaches_only_backends_that_really_lie_in_its_directory() {
    let rig = Rig::create(2, &[]);
    let inside = rig.root.join("inside");
    fs::create_dir(&inside).unwrap();
    fs::rename(&rig.backends[0], inside.join("b0")).unwrap();
    symlink(&rig.backends[1], inside.join("b1")).unwrap();
    let [(_first, within), (_second, linked)] =
        ["b0", "b1"].map(|own| Talk::holding(&inside.join(own)));
    let confined = ["--peers-only", "--restrict", inside.to_str().unwrap()];
    Talk::visiting(&confined, within, TOKEN).unwrap();
    assert!(refusal(&confined, linked, TOKEN).contains("confined"));
}

#[test]
fn a_door_takes_three_visitors_for_each_column() {
    let rig = Rig::create(2, &[]);
    let (_holder, door) = Talk::holding(&rig.backends[0]);
    let _visitors = [(); 6].map(|()| Talk::visiting(&[], door, TOKEN).unwrap());
    assert!(refusal(&[], door, TOKEN).contains("too many peers"));
}

#[test]
fn another_user_can_neither_enter_a_door_nor_pose_as_one() {
    let rig = Rig::create(2, &[]);
    let (holder, door) = Talk::holding(&rig.backends[0]);
    let mut socket = as_nobody(|| UnixStream::connect_addr(&address(door)).unwrap());
    // The door may have closed the socket already.
    let _ = socket.write_all(&TOKEN);
    let heard = socket.read(&mut [0]).map_err(|error| error.kind());
    assert!(matches!(heard, Ok(0) | Err(ErrorKind::ConnectionReset)));

    drop(holder);
    let squatter = as_nobody(|| UnixListener::bind_addr(&address(door)).unwrap());
    assert!(refusal(&[], door, TOKEN).contains("another user"));
    assert_eq!(squatter.accept().unwrap().0.read(&mut [0]).unwrap(), 0);
}
