//! The word that tells a sender where to resume.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::error::BackupError;
use super::items::{Progress, Transfer};
use super::stream::VERSION;

/// Says which stream a copy has received in part, and how far. It is shown and parsed as one word.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Token {
    transfer: u64,
    pub(super) progress: Progress,
}

impl Token {
    pub(super) fn new(transfer: &Transfer, progress: Progress) -> Token {
        let base = transfer.base.as_ref().map(|own| own.id);
        let facts = (
            VERSION,
            base,
            transfer.snapshot.id,
            &transfer.directory,
            progress,
        );
        let facts = borsh::to_vec(&facts).expect("encoding to memory cannot fail");
        Token {
            transfer: crc_fast::crc64_nvme(&facts),
            progress,
        }
    }

    /// This also notices a token that was mistyped.
    pub(super) fn is_for(self, transfer: &Transfer) -> bool {
        self == Token::new(transfer, self.progress)
    }
}

impl fmt::Display for Token {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Progress { steps, offset } = self.progress;
        write!(formatter, "{:016x}-{steps:x}-{offset:x}", self.transfer)
    }
}

impl FromStr for Token {
    type Err = BackupError;

    fn from_str(text: &str) -> Result<Token, BackupError> {
        let numbers = text.split('-').map(|own| u64::from_str_radix(own, 16).ok());
        match numbers.collect::<Option<Vec<_>>>().as_deref() {
            Some(&[transfer, steps, offset]) => Ok(Token {
                transfer,
                progress: Progress { steps, offset },
            }),
            _ => Err(BackupError::WrongToken),
        }
    }
}
