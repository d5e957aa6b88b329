//! `mubfs serve` facing a client that is not mubfs, and so has none of its checks.

use std::io::{Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::process::{Child, Command, Stdio};

use kit::{Process, TIMEOUT, binary};
use mubfs_backends::BackendError;

pub const GREETING: &[u8] = b"mubfs protocol 1\n";

pub fn serve(arguments: &[&str], input: &[u8]) -> Child {
    let mut command = Command::new(binary());
    command.arg("serve").args(arguments).stdin(Stdio::piped());
    let piped = command.stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = piped.spawn().unwrap();
    // A server that has heard enough closes its input.
    let _ = child.stdin.as_mut().unwrap().write_all(input);
    child
}

pub fn message(body: &[u8]) -> Vec<u8> {
    borsh::to_vec(body).unwrap()
}

fn inspect(path: &[u8]) -> Vec<u8> {
    message(&borsh::to_vec(&(1u8, 7u32, 0u8, path)).unwrap())
}

#[test]
fn a_client_that_breaks_the_protocol_is_dropped() {
    let greeted = |bytes: &[u8]| [GREETING, bytes].concat();
    for (input, cause) in [
        (b"GET / HTTP/1.1\n".to_vec(), "the client is not mubfs"),
        (b"mubfs protocol 2\n".to_vec(), "protocol version 2"),
        (greeted(&[0xff; 4]), "past the limit"),
        (greeted(&message(&[9])), "broke the protocol"),
        (greeted(&message(&[0, 0])), "longer than its contents"),
        (greeted(&inspect(b"/a").repeat(50_000)), "too many requests"),
    ] {
        let child = serve(&[], &input);
        assert!(Process::new(child.id()).ends_within(TIMEOUT));
        let output = child.wait_with_output().unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(said.contains(cause), "no {cause:?} in {said:?}");
        assert_eq!(output.status.code(), Some(1));
    }
}

/// The error in the first reply.
fn refusal(output: &mut impl Read) -> String {
    output.read_exact(&mut [0; GREETING.len()]).unwrap();
    loop {
        let body: Vec<u8> = borsh::BorshDeserialize::deserialize_reader(output).unwrap();
        if let [1, 7, 0, 0, 0, reply @ ..] = &body[..] {
            let reply: Result<(), BackendError> = borsh::from_slice(reply).unwrap();
            return reply.unwrap_err().to_string();
        }
    }
}

#[test]
fn the_server_checks_paths_itself() {
    let root = tempfile::tempdir().unwrap();
    let below = |rest: &[u8]| [root.path().as_os_str().as_bytes(), rest].concat();
    for (path, cause) in [
        (below(b"/.."), "`..`"),
        (below(b"/a/.././../b"), "`..`"),
        (below(b"x"), "outside"),
        (below(b"/a\0"), "zero byte"),
        (below(&b"/a".repeat(3000)), "at most 4095 bytes"),
        (b"relative".to_vec(), "the directory is not given"),
    ] {
        let arguments = ["--restrict", root.path().to_str().unwrap()];
        let mut child = serve(&arguments, &[GREETING, &inspect(&path)].concat());
        let error = refusal(child.stdout.as_mut().unwrap());
        assert!(error.contains(cause), "no {cause:?} in {error:?}");
        assert!(child.wait().unwrap().success());
    }
}
