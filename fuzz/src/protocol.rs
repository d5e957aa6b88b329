//! Both ends of the ssh protocol. The pieces are messages; a server also carries them out.

use kit::MemoryDisk;
use mubfs_backends::exercise::{as_client, as_server, conversation};

use crate::fixture::{self, LABEL};
use crate::format::encode;
use crate::{Input, seed};

/// Each piece starts with the length that it claims.
const OWN_LENGTH: u8 = 1;
/// The messages go to a client.
const REPLIES: u8 = 2;
/// The server's directory holds a backend, and is not empty.
const OCCUPIED: u8 = 4;
const LENGTH_BYTES: usize = 4;

pub fn run(input: &[u8]) -> bool {
    let input = Input::parse(input);
    let stream = match input.has(OWN_LENGTH) {
        true => input.pieces.concat(),
        false => (input.pieces.iter().map(encode).collect::<Vec<_>>()).concat(),
    };
    if input.has(REPLIES) {
        return as_client(&stream).0 > 0;
    }
    let mut answered = false;
    let disk = input.has(OCCUPIED).then(fixture::disk);
    as_server(&stream, disk.unwrap_or_default().site("memory"), |reply| {
        assert_eq!(as_client(&reply).0, 1, "a client accepts each reply");
        answered = true;
    });
    answered
}

pub fn seeds() -> Vec<Vec<u8>> {
    let (requests, mut replies) = (conversation(&LABEL, u64::MAX), Vec::new());
    let site = MemoryDisk::default().site("memory");
    as_server(&requests.concat(), site, |reply| replies.push(reply));
    let bodies = |messages: &[Vec<u8>]| -> Vec<_> {
        let body = |message: &Vec<u8>| message[LENGTH_BYTES..].to_vec();
        messages.iter().map(body).collect()
    };
    let mut seeds = vec![seed(0, &bodies(&requests)), seed(OWN_LENGTH, &requests)];
    seeds.push(seed(OCCUPIED, &bodies(&requests)));
    // A short input puts more of its mutations into the structure of one message.
    let (opening, others) = requests.split_at(4);
    for request in others {
        seeds.push(seed(0, &bodies(&[opening[3].clone(), request.clone()])));
        let opened = [opening[1].clone(), request.clone()];
        seeds.push(seed(OCCUPIED, &bodies(&opened)));
    }
    for reply in replies.chunks(1) {
        seeds.extend([
            seed(REPLIES, &bodies(reply)),
            seed(REPLIES | OWN_LENGTH, reply),
        ]);
    }
    seeds
}
