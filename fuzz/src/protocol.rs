//! Both ends of the ssh protocol, and of a link between peers. The pieces are messages; a server also carries
//! them out.

use kit::MemoryDisk;
use mubfs_backends::exercise::{
    as_client, as_door, as_server, as_visitor, conversation, forwarding, seal, visit,
};

use crate::fixture::{self, LABEL};
use crate::format::encode;
use crate::{Input, seed};

/// Each piece starts with the length that it claims.
const OWN_LENGTH: u8 = 1;
/// The messages go to a client.
const REPLIES: u8 = 2;
/// The server's directory holds a backend, and is not empty.
const OCCUPIED: u8 = 4;
/// The messages pass between peers. With `OWN_LENGTH`, each piece also has its own digest.
const PEERS: u8 = 8;
const LENGTH_BYTES: usize = 4;

pub fn run(input: &[u8]) -> bool {
    let input = Input::parse(input);
    if input.has(PEERS) {
        return run_peers(&input);
    }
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

fn run_peers(input: &Input) -> bool {
    let stream = match input.has(OWN_LENGTH) {
        true => input.pieces.concat(),
        false => seal(&input.pieces),
    };
    if input.has(REPLIES) {
        return as_visitor(&stream) > 0;
    }
    let answers = as_door(&stream, fixture::disk().site("memory"));
    let accepted = as_visitor(&sealed(&answers));
    assert_eq!(accepted, answers.len(), "a peer accepts each answer");
    !answers.is_empty()
}

fn sealed(bodies: &[Vec<u8>]) -> Vec<u8> {
    seal(&Vec::from_iter(bodies.iter().map(Vec::as_slice)))
}

fn peer_seeds() -> Vec<Vec<u8>> {
    let asks = visit(&LABEL);
    let answers = as_door(&sealed(&asks), fixture::disk().site("memory"));
    let mut seeds = vec![
        seed(PEERS, &asks),
        seed(PEERS | OWN_LENGTH, &[sealed(&asks)]),
    ];
    for (ask, answer) in asks.chunks(1).zip(answers.chunks(1)) {
        seeds.extend([seed(PEERS, ask), seed(PEERS | REPLIES, answer)]);
    }
    seeds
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
    // Forwarding gets past its first checks only on an active backend that has met its peers.
    let backend = fixture::disk().site("memory").open().unwrap();
    let forwards = forwarding(&backend.summary().unwrap());
    seeds.push(seed(OCCUPIED, &bodies(&forwards)));
    seeds.extend(peer_seeds());
    seeds
}
