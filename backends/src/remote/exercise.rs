//! Feeding arbitrary bytes to both ends of the protocol, for the fuzzer and a quick test.

use std::borrow::Cow::{Borrowed, Owned};
use std::ffi::OsStr;
use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};
use parking_lot::Mutex;

use super::message::{CallId, Forward, Method, Request, ToClient, ToServer, excerpt_error};
use super::peers::{Ask, DoorName, Host, Neighbourhood, Pass, Route, Sealed, Tell, Token};
use super::session::Session;
use super::wire;
use crate::forward::{
    Contact, FramePart, Helper, Later, Network, Overwrite, Parcel, ParcelDigest, Peer, PeerLink,
    RebuildOrder, RepairMethod, StandIn,
};
use crate::{
    Allocation, ArrayId, Behind, ChangesBuilder, Column, ColumnBatch, ColumnHead, Epoch, EpochId,
    Frame, Geometry, GroupId, GroupSpace, Guess, Holds, Label, LabelId, Pages, Patch, Purpose,
    Read, Scan, Seat, Site, Start, StripeId, StripeRef, Summary, TxnId, Update,
};

const STRIPE: StripeRef = StripeRef {
    id: StripeId(0),
    allocation: Allocation(1),
};
const PASS: Pass = Pass {
    door: DoorName(1),
    token: Token([2; 32]),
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

/// Neighbours that need no socket and no ssh: every peer answers with the session's own pages.
#[derive(Default)]
struct Mirror {
    /// Set once the door is open.
    host: Mutex<Option<Host>>,
    peers: Mutex<Vec<LabelId>>,
}

struct Reflection(Host);

impl Network for Mirror {
    fn peer(&self, label: LabelId) -> Option<Arc<dyn Peer>> {
        let host = self.host.lock().clone();
        let host = host.filter(|_| self.peers.lock().contains(&label))?;
        Some(Arc::new(Reflection(host)))
    }
}

impl Neighbourhood for Mirror {
    fn open_door(&self, host: Host, _: &OsStr, _: Token) -> Option<DoorName> {
        *self.host.lock() = Some(host);
        Some(PASS.door)
    }

    fn meet(&self, peers: Vec<(LabelId, Route)>) {
        *self.peers.lock() = peers.iter().map(|(label, _)| *label).collect();
    }

    fn links(&self) -> Vec<PeerLink> {
        vec![PeerLink::Up; self.peers.lock().len()]
    }

    fn close(&self) {
        self.host.lock().take();
    }
}

impl Reflection {
    fn ask(&self, ask: Ask) -> Later<Pages> {
        let answer = self.0.answer(ask).expect("it is no heartbeat");
        Box::new(|| answer)
    }
}

impl Peer for Reflection {
    fn deliver(&self, digest: ParcelDigest, parcel: Arc<Parcel>) -> Later<()> {
        let answer = self.ask(Ask::Deliver(digest, parcel));
        Box::new(|| answer().map(drop))
    }

    fn read(&self, at: TxnId, reads: Vec<Read>) -> Later<Pages> {
        self.ask(Ask::Read(at, reads))
    }

    fn repair_shares(&self, at: TxnId, lost: Column, reads: Vec<Read>) -> Later<Pages> {
        self.ask(Ask::RepairShares(at, lost, reads))
    }
}

/// Acts on `input` as a server whose every path leads to `site`, and visits the replies.
pub fn as_server(input: &[u8], site: Arc<dyn Site>, visit: impl FnMut(Vec<u8>)) {
    serve(input, site, Arc::default(), visit).end();
}

fn serve(
    input: &[u8],
    site: Arc<dyn Site>,
    mirror: Arc<Mirror>,
    mut visit: impl FnMut(Vec<u8>),
) -> Session {
    let session = Session::new(Box::new(move |_| Ok(site.clone())), mirror);
    decode(input, wire::MAX_REQUEST_BYTES, |message| {
        let ToServer::Request(id, request) = message else {
            return;
        };
        // A large read is within the rules, and only slow.
        if !session.is_large(&request) || matches!(request, Request::Backend(Method::Frame(_))) {
            visit(encode(&ToClient::Reply(id, session.answer(&request))));
        }
    });
    session
}

/// Messages with the digests that make a peer accept them.
pub fn seal(bodies: &[&[u8]]) -> Vec<u8> {
    let mut stream = Vec::new();
    let mut output = Sealed::new(&mut stream);
    for body in bodies {
        output
            .send(&Verbatim(body))
            .expect("memory takes any message");
    }
    stream
}

struct Verbatim<'a>(&'a [u8]);

impl BorshSerialize for Verbatim<'_> {
    fn serialize<W: std::io::Write>(&self, output: &mut W) -> std::io::Result<()> {
        output.write_all(self.0)
    }
}

/// Takes `input` from a peer of the backend at `site`, and returns the unsealed answers.
pub fn as_door(input: &[u8], site: Arc<dyn Site>) -> Vec<Vec<u8>> {
    let opening = [
        Request::Open(Borrowed(b"/backend")),
        Request::Backend(Method::Forward(Forward::OpenDoor(PASS.token))),
    ];
    let opening = opening.map(|request| encode(&ToServer::Request(CallId(0), request)));
    let mirror = Arc::<Mirror>::default();
    let session = serve(&opening.concat(), site, mirror.clone(), drop);
    let host = mirror.host.lock().clone().expect("the site has a backend");
    let mut input = Sealed::new(input);
    let asks = std::iter::from_fn(|| input.receive(|| ()).ok());
    let answers = asks.filter_map(|ask| host.answer(ask)).map(Tell::Answer);
    let answers = answers.map(|tell| unsealed(&tell)).collect();
    session.end();
    answers
}

/// Takes `input` from the door of a peer, and returns how many messages it held.
pub fn as_visitor(input: &[u8]) -> usize {
    let mut input = Sealed::new(input);
    std::iter::from_fn(|| input.receive::<Tell>(|| ()).ok()).count()
}

fn unsealed(message: &impl BorshSerialize) -> Vec<u8> {
    borsh::to_vec(message).expect("memory takes any message")
}

/// A peer's message of every kind, unsealed.
pub fn visit(label: &Label) -> Vec<Vec<u8>> {
    let (parcel, other) = (parcel(label), other_column(label));
    let reads = vec![Read {
        stripe: STRIPE,
        data: 1,
        parity: 1,
    }];
    let asks = [
        Ask::Deliver(parcel.digest(), Arc::new(parcel)),
        Ask::Read(TxnId(1), reads.clone()),
        Ask::RepairShares(TxnId(1), other, reads),
        Ask::Heartbeat,
    ];
    asks.iter().map(unsealed).collect()
}

fn other_column(label: &Label) -> Column {
    Column((label.column.0 + 1) % label.shape.columns)
}

/// An update of another backend's page.
fn parcel(label: &Label) -> Parcel {
    let geometry = Geometry::new(label.shape).expect("the label is sound");
    let update = Update {
        stripe: STRIPE,
        owner: other_column(label),
        mask: geometry.planes_of(1),
    };
    let mut frame = Frame::default();
    frame.push(&geometry, label.column, update, &[2; crate::PAGE_BYTES]);
    Parcel {
        updates: frame.updates,
        payload: frame.payload,
    }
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
    let disks = [
        Request::Locate(path()),
        Request::SetSpareOf(path(), label.pool, true),
        Request::IsSpareOf(path(), label.pool),
    ];
    let disks = disks.into_iter().filter(|_| revision >= 10);
    let requests = opening.into_iter().chain(methods).chain(arrays);
    let requests = (0..).zip(requests.chain(disks));
    let messages = requests.map(|(id, request)| ToServer::Request(CallId(id), request));
    let visit = (revision >= 7).then_some(ToServer::Visit(PASS));
    let all = messages.chain([ToServer::Heartbeat]).chain(visit);
    all.map(|message| encode(&message)).collect()
}

fn methods(label: &Label, epoch: &Epoch, revision: u64) -> Vec<Method<'static>> {
    let geometry = Geometry::new(label.shape).expect("the label is sound");
    let (other, stripe) = (other_column(label), STRIPE);
    let (txn, group) = (TxnId(1), GroupId(0));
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
    let Parcel { updates, payload } = parcel(label);
    let frame = Frame {
        epoch: epoch.id(),
        txn,
        changes: changes.take(),
        updates,
        payload,
        ..Frame::default()
    };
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
    let guess = Guess::new(&reads[0], [(0, &[0; crate::PAGE_BYTES][..])].into_iter());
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
        (7, Method::CheckGuesses(TxnId(5), Owned(vec![guess]))),
    ];
    let forwards = forwards(label, epoch, TxnId(5)).map(|call| (7, Method::Forward(call)));
    let by_revision = by_revision.into_iter().chain(forwards).chain([
        (8, Method::FlagEncryption),
        (9, Method::FlagExtension(crate::Extension::Quotas)),
        (0, Method::Erase),
    ]);
    let known = |(since, method)| (revision >= since).then_some(method);
    methods.extend(by_revision.filter_map(known));
    methods
}

/// Requests that open the backend which has `summary`, and then make it forward.
pub fn forwarding(summary: &Summary) -> Vec<Vec<u8>> {
    let calls = forwards(&summary.label, &summary.epoch, summary.head).map(Method::Forward);
    let methods = [Method::Activate(summary.head)].into_iter().chain(calls);
    let open = Request::Open(Borrowed(b"/backend"));
    let requests = [open].into_iter().chain(methods.map(Request::Backend));
    let message = |request| encode(&ToServer::Request(CallId(0), request));
    requests.map(message).collect()
}

fn forwards(label: &Label, epoch: &Epoch, at: TxnId) -> [Forward<'static>; 6] {
    let peer = LabelId(label.id.0 + 1);
    let contact = Contact {
        label: peer,
        route: Route::encode("ssh://me@peer:22/backend".as_ref(), PASS),
    };
    let overwrite = Overwrite {
        at,
        blocks: vec![Read {
            stripe: STRIPE,
            data: 1,
            parity: 0,
        }],
        pages: vec![4; crate::PAGE_BYTES],
        recipients: vec![(label.id, label.column), (peer, other_column(label))],
        stand_in: None,
    };
    let (all, owner) = ((1 << label.shape.columns) - 1, other_column(label));
    let present = (0..label.shape.columns)
        .map(Column)
        .filter(|own| *own != owner);
    let holder = |column| {
        if column == label.column {
            label.id
        } else {
            peer
        }
    };
    let standing_in = Overwrite {
        stand_in: Some(StandIn {
            owner,
            helpers: present.map(|column| (holder(column), column)).collect(),
            bearing: vec![all as u32],
        }),
        ..overwrite.clone()
    };
    let frame = Frame {
        epoch: epoch.id(),
        txn: at.next(),
        ..Frame::default()
    };
    let others = (0..label.shape.columns)
        .map(Column)
        .filter(|own| *own != label.column);
    let helper = |column| Helper {
        label: peer,
        column,
        supplied: None,
    };
    let helpers = usize::from(label.shape.columns - label.shape.parity) + 1;
    let order = RebuildOrder {
        at,
        method: RepairMethod::Shares,
        data_columns: all,
        stripes: vec![STRIPE],
        helpers: others.take(helpers).map(helper).collect(),
    };
    [
        Forward::OpenDoor(PASS.token),
        Forward::Meet(Some(Owned(vec![contact]))),
        Forward::Spread(Owned(overwrite)),
        Forward::Spread(Owned(standing_in)),
        Forward::Rebuild(Owned(order)),
        Forward::Assemble(
            Owned(frame),
            Owned(vec![FramePart::Enclosed(parcel(label))]),
        ),
    ]
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Algorithm, CodeKind, LabelId, PoolId, Shape};

    const LABEL: Label = Label {
        pool: PoolId(1),
        id: LabelId(2),
        column: Column(0),
        shape: Shape {
            columns: 6,
            parity: 2,
            code: CodeKind::Coupled,
            checksum: Algorithm::Blake3,
            block_bytes: 4096,
            group_stripes: 2,
            segment_groups: 2,
            log_bytes: 256 << 10,
        },
    };

    /// The requests of `conversation` and a real backend's replies.
    fn transcript(revision: u64) -> [Vec<Vec<u8>>; 2] {
        let requests = conversation(&LABEL, revision);
        let (directory, mut replies) = (tempfile::tempdir().unwrap(), Vec::new());
        let site = crate::directory(directory.path());
        as_server(&requests.concat(), site, |reply| replies.push(reply));
        [requests, replies]
    }

    #[test]
    fn every_request_is_answered() {
        let [requests, replies] = transcript(wire::REVISION);
        let (count, errors) = as_client(&replies.concat());
        assert_eq!(count, requests.len() - 2);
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
                "284718124d618ee1",
                "fcffa51882271872",
                "9856715eb8050409",
                "ad4f95da7ff46edf",
                "492522ef7ffd3751"
            ]
        );
    }

    #[test]
    fn a_backend_forwards_and_answers_its_peers() {
        let directory = tempfile::tempdir().unwrap();
        let site = crate::directory(directory.path());
        // Up to the first frame.
        as_server(&conversation(&LABEL, 0)[..9].concat(), site.clone(), drop);
        let asks = visit(&LABEL);
        let stream = seal(&Vec::from_iter(asks.iter().map(Vec::as_slice)));
        let answers = as_door(&stream, site.clone());
        let is_done =
            |answer: &Vec<u8>| matches!(borsh::from_slice(answer), Ok(Tell::Answer(Ok(_))));
        assert_eq!(Vec::from_iter(answers.iter().map(is_done)), [true; 3]);
        assert_eq!(as_visitor(&seal(&[&answers[1]])), 1);

        let requests = forwarding(&site.open().unwrap().summary().unwrap());
        let mut replies = Vec::new();
        as_server(&requests.concat(), site, |reply| replies.extend(reply));
        assert_eq!(as_client(&replies), (requests.len(), Vec::new()));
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
