//! What the two ends say to each other. A method added at the end needs a new `wire::REVISION`.
//! Any other change to these types, or to one inside them, needs a new `wire::VERSION`.

use std::borrow::Cow;
use std::ops::Range;

use borsh::{BorshDeserialize, BorshSerialize};

use super::peers::{DoorName, Pass, Token};
use crate::error::Result;
use crate::forward::{Contact, FramePart, Overwrite, PeerLink, RebuildOrder, Rebuilt, Receipt};
use crate::{
    ArrayId, Audit, BackendError, Behind, Checked, Column, ColumnBatch, Contents, Epoch, Extension,
    Found, Frame, GroupId, GroupSpace, Guess, Health, Label, LabelId, LogState, Pages, Patch,
    PoolId, Read, Scan, Start, Summary, Sweep, TxnId, Whereabouts, printable,
};

/// How much of a peer's text is shown.
const MAX_TEXT_CHARACTERS: usize = 400;

/// Pairs a reply with its request.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, BorshSerialize, BorshDeserialize)]
pub(super) struct CallId(pub u32);

#[derive(Debug, BorshSerialize, BorshDeserialize)]
pub(super) enum ToServer<'a> {
    Heartbeat,
    Request(CallId, Request<'a>),
    /// From revision 1 on, a heartbeat that also asks for `ToClient::ReadProgress`.
    WatchReads,
    /// From revision 7 on, the first message of a peer. After the reply it speaks to the door that it has named.
    Visit(Pass),
}

#[derive(Debug, BorshSerialize, BorshDeserialize)]
#[allow(
    clippy::large_enum_variant,
    reason = "messages are never stored in bulk"
)]
pub(super) enum ToClient {
    /// Carries `Backend::progress`. The first one announces the server's revision instead.
    Heartbeat(u64),
    Reply(CallId, Result<Answer>),
    /// Carries `Backend::read_progress`, to a client that has asked for it.
    ReadProgress(u64),
}

/// A method of `Site`, with the directory's path, or one of `Backend`.
#[derive(Debug, BorshSerialize, BorshDeserialize)]
pub(super) enum Request<'a> {
    Inspect(Cow<'a, [u8]>),
    Open(Cow<'a, [u8]>),
    Format(Cow<'a, [u8]>, Label, Cow<'a, Start>),
    Backend(Method<'a>),
    // From revision 5 on.
    Arrays(Cow<'a, [u8]>),
    InspectArray(Cow<'a, [u8]>, ArrayId),
    OpenArray(Cow<'a, [u8]>, ArrayId),
    FormatArray(Cow<'a, [u8]>, ArrayId, Label, Cow<'a, Start>),
    EraseArray(Cow<'a, [u8]>, ArrayId),
    // From revision 10 on.
    Locate(Cow<'a, [u8]>),
    IsSpareOf(Cow<'a, [u8]>, PoolId),
    SetSpareOf(Cow<'a, [u8]>, PoolId, bool),
}

#[derive(Debug, BorshSerialize, BorshDeserialize)]
pub(super) enum Method<'a> {
    Summary,
    Activate(TxnId),
    Join(Cow<'a, Epoch>, TxnId, TxnId),
    Append(Cow<'a, Frame>),
    Frame(TxnId),
    Fold(TxnId),
    Read(TxnId, Cow<'a, [Read]>),
    RepairShares(TxnId, Column, Cow<'a, [Read]>),
    WriteColumns(Cow<'a, ColumnBatch>),
    Settle(Option<Behind>),
    Provision(Cow<'a, [GroupSpace]>),
    Release(Cow<'a, [Range<GroupId>]>),
    ScanMetadata(TxnId, Cow<'a, [u8]>),
    BeginImport,
    ImportMetadata(Cow<'a, Scan>),
    Probe,
    Audit,
    Erase,
    Preview(Cow<'a, Frame>),
    // From revision 1 on.
    CheckLog,
    Patch(TxnId, Cow<'a, [Patch]>),
    RememberSuspects(Cow<'a, [Range<GroupId>]>, u64),
    // From revision 3 on.
    Sweep(bool),
    DeferredBytes,
    // From revision 4 on.
    FlagPreallocation,
    // From revision 5 on.
    FlagReshape(bool),
    // From revision 6 on.
    FlagSnapshots,
    // From revision 7 on.
    CheckGuesses(TxnId, Cow<'a, [Guess]>),
    Forward(Forward<'a>),
    // From revision 8 on.
    FlagEncryption,
    // From revision 9 on.
    FlagExtension(Extension),
}

/// A method of `Forwarder`.
#[derive(Debug, BorshSerialize, BorshDeserialize)]
pub(super) enum Forward<'a> {
    OpenDoor(Token),
    /// `None` stands for the same peers as before.
    Meet(Option<Cow<'a, [Contact]>>),
    Spread(Cow<'a, Overwrite>),
    Assemble(Cow<'a, Frame>, Cow<'a, [FramePart]>),
    Rebuild(Cow<'a, RebuildOrder>),
}

macro_rules! answers {
    ($($variant:ident($value:ty)),*) => {
        /// Whatever a method returns.
        #[derive(Debug, BorshSerialize, BorshDeserialize)]
        pub(super) enum Answer {
            $($variant($value)),*
        }

        $(
            impl From<$value> for Answer {
                fn from(value: $value) -> Answer {
                    Answer::$variant(value)
                }
            }

            impl Answered for $value {
                fn take(answer: Answer) -> Option<$value> {
                    match answer {
                        Answer::$variant(value) => Some(value),
                        _ => None,
                    }
                }
            }
        )*
    };
}

/// A type that an `Answer` may hold.
pub(super) trait Answered: Sized {
    fn take(answer: Answer) -> Option<Self>;
}

answers!(
    Done(()),
    Found(Found),
    Summary(Summary),
    LogState(LogState),
    Frame(Frame),
    Pages(Pages),
    Scan(Scan),
    Health(Health),
    Audit(Audit),
    Sweep(Sweep),
    Bytes(u64),
    Arrays(Vec<(u64, Contents)>),
    Checked(Checked),
    Door(Option<(LabelId, DoorName)>),
    Links(Vec<PeerLink>),
    Receipt(Receipt),
    Assembled(Option<LogState>),
    Rebuilt(Rebuilt),
    Whereabouts(Whereabouts),
    Truth(bool)
);

/// A peer's text, cut short and safe to print.
pub(super) fn excerpt(words: &[u8]) -> String {
    let words = String::from_utf8_lossy(words);
    let mut characters = words.trim().chars();
    let start: String = characters.by_ref().take(MAX_TEXT_CHARACTERS).collect();
    printable(start) + characters.next().map_or("", |_| "...")
}

pub(super) fn excerpt_error(mut error: BackendError) -> BackendError {
    use BackendError::*;
    match &mut error {
        Missing | Busy | NotEmpty | Full => {}
        Unsupported(text) | Damaged(text) | Invalid(text) | Io(text) | Unreachable(text)
        | Denied(text) => {
            *text = excerpt(text.as_bytes());
        }
    }
    error
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_peer_cannot_steer_or_flood_a_terminal() {
        let words = "it's \x1b[2J\u{202e}caf\u{e9}\nok\r\n";
        assert_eq!(excerpt(words.as_bytes()), r"it's \u{1b}[2J\u{202e}café\nok");
        let error = excerpt_error(BackendError::Io("x".repeat(1 << 20)));
        assert_eq!(error.to_string(), "x".repeat(MAX_TEXT_CHARACTERS) + "...");
    }
}
