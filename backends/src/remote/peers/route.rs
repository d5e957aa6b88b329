//! What a `Contact` holds: where a backend is, the name of its door, and the token that opens it.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use borsh::{BorshDeserialize, BorshSerialize};
use rustix::rand::{GetRandomFlags, getrandom};

use crate::BackendError;
use crate::error::{During, Result};
use crate::remote::address::Address;

/// The system fills up to 256 bytes in one call.
fn random_bytes<const N: usize>() -> Result<[u8; N]> {
    let mut bytes = [0; N];
    let drawn = rustix::io::retry_on_intr(|| getrandom(&mut bytes, GetRandomFlags::empty()));
    drawn.map_err(Into::into).during("draw a random number")?;
    Ok(bytes)
}

/// The secret of one connection between the daemon and a server.
#[derive(Clone, Copy, BorshSerialize, BorshDeserialize)]
pub(in crate::remote) struct Token(pub [u8; 32]);

impl Token {
    pub fn draw() -> Result<Token> {
        random_bytes().map(Token)
    }
}

impl PartialEq for Token {
    /// Hashes compare in constant time.
    fn eq(&self, other: &Token) -> bool {
        blake3::Hash::from(self.0) == blake3::Hash::from(other.0)
    }
}

impl std::fmt::Debug for Token {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("a token")
    }
}

/// Random, so that nobody can take it first. It is no secret once the door is open.
#[derive(Clone, Copy, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub(in crate::remote) struct DoorName(pub u128);

impl DoorName {
    pub fn draw() -> Result<DoorName> {
        random_bytes().map(|bytes| DoorName(u128::from_le_bytes(bytes)))
    }
}

/// What a peer needs once it is on a backend's host.
#[derive(Clone, Copy, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub(in crate::remote) struct Pass {
    pub door: DoorName,
    pub token: Token,
}

/// The meaning of `Contact::route`.
pub(in crate::remote) struct Route {
    pub address: Address,
    pub pass: Pass,
}

impl Route {
    pub fn encode(url: &OsStr, pass: Pass) -> Vec<u8> {
        borsh::to_vec(&(pass, url.as_bytes())).expect("memory takes any route")
    }

    /// The address becomes an argument of ssh, so it passes the same checks as one that a user types.
    pub fn decode(bytes: &[u8]) -> Result<Route> {
        let invalid = || BackendError::Invalid("a peer's contact is malformed".to_owned());
        let (pass, url): (Pass, Vec<u8>) = borsh::from_slice(bytes).map_err(|_| invalid())?;
        let address = Address::parse(&url)?.ok_or_else(invalid)?;
        Ok(Route { address, pass })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_route_cannot_pass_options_to_ssh() {
        let (door, token) = (DoorName(1), Token([2; 32]));
        let decode = |url: &str| Route::decode(&Route::encode(url.as_ref(), Pass { door, token }));
        assert_eq!(decode("ssh://me@nas/a").unwrap().pass.door, door);
        for url in ["ssh://-oProxyCommand=x/a", "ssh://$(id)@nas/a", "/a"] {
            assert!(decode(url).is_err(), "{url}");
        }
    }
}
