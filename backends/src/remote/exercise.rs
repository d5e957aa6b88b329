//! Feeding arbitrary bytes to both ends of the protocol, for the fuzzer and a quick test.

use std::borrow::Cow::{Borrowed, Owned};
use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};

use super::message::{CallId, Method, Request, ToClient, ToServer, excerpt_error};
use super::session::Session;
use super::wire;
use crate::{
    Allocation, ArrayId, Behind, ChangesBuilder, Column, ColumnBatch, ColumnHead, Epoch, EpochId,
    Frame, Geometry, GroupId, GroupSpace, Holds, Label, Patch, Purpose, Read, Scan, Seat, Site,
    Start, StripeId, StripeRef, TxnId, Update,
};

/// Visits each message up to the first bad one, having checked that it encodes to the same bytes.
fn decode<T: BorshSerialize + BorshDeserialize>(
    mut input: &[u8],
    limit_bytes: usize,
    mut visit: impl FnMut(T),
) -> usize {
    let mut count = 0;
    loop {
        let before = input;
        let Ok((message, bytes)) = wire::receive(&mut input, limit_bytes) else {
            return count;
        };
        assert_eq!(encode(&message), before[..4 + bytes]);
        visit(message);
        count += 1;
    }
}

fn encode(message: &impl BorshSerialize) -> Vec<u8> {
    let mut bytes = Vec::new();
    wire::send(&mut bytes, message).expect("memory takes any message");
    bytes
}

/// Acts on `input` as a server whose every path leads to `site`, and visits the replies.
pub fn as_server(input: &[u8], site: Arc<dyn Site>, mut visit: impl FnMut(Vec<u8>)) {
    let session = Session::new(Box::new(move |_| Ok(site.clone())));
    decode(input, wire::MAX_REQUEST_BYTES, |message| {
        let ToServer::Request(id, request) = message else {
            return;
        };
        // A large read is within the rules, and only slow.
        if !session.is_large(&request) || matches!(request, Request::Backend(Method::Frame(_))) {
            visit(encode(&ToClient::Reply(id, session.answer(&request))));
        }
    });
}

/// Takes `input` as a client would. Returns how many messages it held, and their errors.
pub fn as_client(input: &[u8]) -> (usize, Vec<String>) {
    let _ = wire::read_greeting(&mut &input[..]);
    let mut errors = Vec::new();
    let count = decode(input, wire::MAX_REPLY_BYTES, |message| {
        if let ToClient::Reply(_, Err(error)) = message {
            errors.push(excerpt_error(error).to_string());
        }
    });
    assert!(!errors.concat().contains(char::is_control));
    (count, errors)
}

/// A request of every kind up to `revision`, in an order in which nearly all succeed on an empty
/// site.
pub fn conversation(label: &Label, revision: u64) -> Vec<Vec<u8>> {
    let seat = |column| Seat::new(label.id, Column(column));
    let start = Start {
        epoch: Epoch::initial(EpochId(1), (0..label.shape.columns).map(seat).collect()),
        new_pool: true,
        overwrites: None,
    };
    let path = || Borrowed(&b"/backend"[..]);
    let opening = [
        Request::Backend(Method::Probe),
        Request::Open(path()),
        Request::Inspect(path()),
        Request::Format(path(), *label, Borrowed(&start)),
    ];
    let methods = methods(label, &start.epoch, revision);
    let id = ArrayId {
        pool: label.pool,
        number: 1,
    };
    let arrays = [
        Request::Arrays(path()),
        Request::InspectArray(path(), id),
        Request::OpenArray(path(), id),
        Request::FormatArray(path(), id, *label, Borrowed(&start)),
        Request::EraseArray(path(), id),
    ];
    let methods = methods.into_iter().map(Request::Backend);
    let arrays = arrays.into_iter().filter(|_| revision >= 5);
    let requests = (0..).zip(opening.into_iter().chain(methods).chain(arrays));
    let messages = requests.map(|(id, request)| ToServer::Request(CallId(id), request));
    let all = messages.chain([ToServer::Heartbeat]);
    all.map(|message| encode(&message)).collect()
}

fn methods(label: &Label, epoch: &Epoch, revision: u64) -> Vec<Method<'static>> {
    let geometry = Geometry::new(label.shape).expect("the label is sound");
    let other = Column((label.column.0 + 1) % label.shape.columns);
    let (txn, group) = (TxnId(1), GroupId(0));
    let stripe = StripeRef {
        id: StripeId(0),
        allocation: Allocation(1),
    };
    let batch = ColumnBatch {
        stamp: TxnId(0),
        purpose: Purpose::Fresh,
        sync: true,
        columns: vec![ColumnHead {
            stripe,
            holds: Holds::Parity,
        }],
        data: Vec::new(),
        parity: vec![1; geometry.code().parity_bytes()],
    };
    let mut changes = ChangesBuilder::default();
    changes.push((b"key", Some(b"value")));
    let mut frame = Frame {
        epoch: epoch.id(),
        txn,
        changes: changes.take(),
        ..Frame::default()
    };
    let update = Update {
        stripe,
        owner: other,
        mask: geometry.planes_of(1),
    };
    frame.push(&geometry, label.column, update, &[2; crate::PAGE_BYTES]);
    let reads = vec![Read {
        stripe,
        data: 1,
        parity: 1,
    }];
    let scan = Scan {
        entries: frame.changes.clone(),
        next: None,
    };
    let later = Frame {
        txn: TxnId(6),
        ..frame.clone()
    };
    let mut patch = Patch::new(stripe, true);
    (patch.written.parity, patch.voided.data) = (1, 1);
    patch.parity = vec![3; geometry.page_parity_bytes()];
    let mut methods = vec![
        Method::Summary,
        Method::Activate(TxnId(0)),
        Method::Provision(Owned(vec![GroupSpace {
            group,
            bears_data: false,
        }])),
        Method::WriteColumns(Owned(batch)),
        Method::Append(Owned(frame)),
        Method::Frame(txn),
        Method::Read(txn, Owned(reads.clone())),
        Method::Fold(txn),
        Method::RepairShares(txn, other, Owned(reads)),
        Method::ScanMetadata(txn, Borrowed(b"k")),
        Method::Audit,
        Method::Join(Owned(epoch.clone()), TxnId(5), txn),
        Method::BeginImport,
        Method::ImportMetadata(Owned(scan)),
        Method::Settle(Some(Behind::default())),
        Method::Release(Owned(vec![group..GroupId(1)])),
        Method::Probe,
        Method::Preview(Owned(later)),
    ];
    let by_revision = [
        (1, Method::CheckLog),
        (1, Method::Patch(TxnId(5), Owned(vec![patch]))),
        (
            1,
            Method::RememberSuspects(Owned(vec![group..GroupId(1)]), 0),
        ),
        (3, Method::Sweep(true)),
        (3, Method::DeferredBytes),
        (4, Method::FlagPreallocation),
        (5, Method::FlagReshape(true)),
        (6, Method::FlagSnapshots),
        (0, Method::Erase),
    ];
    let known = |(since, method)| (revision >= since).then_some(method);
    methods.extend(by_revision.into_iter().filter_map(known));
    methods
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Algorithm, CodeKind, LabelId, PoolId, Shape};

    /// The requests of `conversation` and a real backend's replies.
    fn transcript(revision: u64) -> [Vec<Vec<u8>>; 2] {
        let shape = Shape {
            columns: 6,
            parity: 2,
            code: CodeKind::Coupled,
            checksum: Algorithm::Blake3,
            block_bytes: 4096,
            group_stripes: 2,
            segment_groups: 2,
            log_bytes: 256 << 10,
        };
        let label = Label {
            pool: PoolId(1),
            id: LabelId(2),
            column: Column(0),
            shape,
        };
        let requests = conversation(&label, revision);
        let (directory, mut replies) = (tempfile::tempdir().unwrap(), Vec::new());
        let site = crate::directory(directory.path());
        as_server(&requests.concat(), site, |reply| replies.push(reply));
        [requests, replies]
    }

    #[test]
    fn every_request_is_answered() {
        let [requests, replies] = transcript(wire::REVISION);
        let (count, errors) = as_client(&replies.concat());
        assert_eq!(count, requests.len() - 1);
        let preview = "an active backend cannot preview a frame";
        let (closed, held) = ("no backend is open", "a connection opens only one backend");
        assert_eq!(errors, [closed, "it is missing", preview, held, held]);
    }

    #[test]
    fn requests_are_those_of_this_version() {
        let hash = |revision| blake3::hash(&transcript(revision)[0].concat()).to_hex();
        let hashes: Vec<_> = (0..=wire::REVISION)
            .map(|r| hash(r)[..16].to_owned())
            .collect();
        assert_eq!(wire::VERSION, 1);
        // Revision 2 added shapes, and no request.
        assert_eq!(
            hashes,
            [
                "e27422a3bcbc84da",
                "a55fcb19e80f78be",
                "a55fcb19e80f78be",
                "b051c7ef417a4253",
                "76ff606c95e5599b",
                "3890ceaaf2ddebd8",
                "284718124d618ee1"
            ]
        );
    }

    fn mutate(rng: &mut fastrand::Rng, message: &[u8]) -> Vec<u8> {
        let mut bytes = message.to_vec();
        // The structure is near the start, and the rest is payload.
        let place = rng.usize(4..bytes.len().min(160));
        match rng.u8(..4) {
            0 => bytes[place] = rng.u8(..),
            1 => bytes[place..].iter_mut().take(4).for_each(|b| *b = 0xff),
            2 => bytes.insert(place, rng.u8(..)),
            _ => bytes.truncate(place),
        }
        let length = match rng.u8(..8) {
            0 => rng.u32(..) >> rng.u32(..32),
            _ => bytes.len() as u32 - 4,
        };
        bytes[..4].copy_from_slice(&length.to_le_bytes());
        bytes
    }

    #[test]
    fn a_mutated_message_is_refused_or_decoded_exactly() {
        let [requests, replies] = transcript(wire::REVISION);
        let (mut rng, mut decoded) = (fastrand::Rng::with_seed(1), 0);
        for round in 0..10_000 {
            let request = mutate(&mut rng, &requests[round % requests.len()]);
            decoded += decode::<ToServer>(&request, wire::MAX_REQUEST_BYTES, drop);
            decoded += as_client(&mutate(&mut rng, &replies[round % replies.len()])).0;
        }
        assert!((2000..18_000).contains(&decoded), "{decoded} of 20,000");
    }
}
