//! Parsing `ssh://[USER@]HOST[:PORT]/PATH`.
//!
//! The user and host become an argument of ssh, which may paste them into a `ProxyCommand`, so only
//! characters that mean nothing to a shell pass. The path is any bytes, taken literally.

use std::ffi::OsString;
use std::net::Ipv6Addr;
use std::num::NonZeroU16;
use std::os::unix::ffi::OsStringExt;

use crate::BackendError;
use crate::error::{Result, require};

const MAX_NAME_BYTES: usize = 255;
const MAX_PATH_BYTES: usize = 4095;

#[derive(Debug)]
pub(super) struct Address {
    pub user: Option<String>,
    /// An IPv6 address has no brackets here.
    pub host: String,
    pub port: Option<NonZeroU16>,
    /// Absolute and normalised.
    pub path: Vec<u8>,
}

impl Address {
    /// `None` if `name` is no URL.
    pub fn parse(name: &[u8]) -> Result<Option<Address>> {
        let scheme_bytes = (name.iter())
            .take_while(|byte| byte.is_ascii_alphanumeric())
            .count();
        let (scheme, rest) = name.split_at(scheme_bytes);
        let Some(rest) = rest.strip_prefix(b"://") else {
            return Ok(None);
        };
        require(
            scheme.eq_ignore_ascii_case(b"ssh"),
            "a backend is a directory or ssh://[USER@]HOST[:PORT]/PATH",
        )?;
        let slash = rest.iter().position(|byte| *byte == b'/');
        let (authority, path) = rest.split_at(slash.unwrap_or(rest.len()));
        let authority = String::from_utf8_lossy(authority);
        let (user, place) = match authority.rsplit_once('@') {
            Some((user, place)) => (Some(plain("user", user, b"@")?), place),
            None => (None, &*authority),
        };
        let (host, port) = split_host(place)?;
        Ok(Some(Address {
            user,
            host,
            port: parse_port(port)?,
            path: normalise_path(path)?,
        }))
    }

    /// `[USER@]HOST`, as ssh takes it.
    pub fn destination(&self) -> String {
        self.with_user(&self.host)
    }

    fn with_user(&self, host: &str) -> String {
        (self.user.as_ref()).map_or(host.to_owned(), |user| format!("{user}@{host}"))
    }

    /// Port 22 and a host's capitals are kept, since ssh's configuration can give them meaning.
    pub fn url(&self) -> OsString {
        let authority = match self.host.contains(':') {
            true => self.with_user(&format!("[{}]", self.host)),
            false => self.destination(),
        };
        let port = self.port.map_or(String::new(), |port| format!(":{port}"));
        let mut url = format!("ssh://{authority}{port}").into_bytes();
        url.extend(&self.path);
        OsString::from_vec(url)
    }
}

fn plain(what: &str, name: &str, also: &[u8]) -> Result<String> {
    let allowed =
        |byte: u8| byte.is_ascii_alphanumeric() || b"._-".contains(&byte) || also.contains(&byte);
    require(
        (1..=MAX_NAME_BYTES).contains(&name.len())
            && !name.starts_with('-')
            && name.bytes().all(allowed),
        &format!(
            "the {what} must be 1 to {MAX_NAME_BYTES} letters, digits, dots, underscores and \
             hyphens, and not start with a hyphen"
        ),
    )?;
    Ok(name.to_owned())
}

/// The host, and what follows it.
fn split_host(place: &str) -> Result<(String, &str)> {
    let Some(bracketed) = place.strip_prefix('[') else {
        require(
            place.matches(':').count() < 2,
            "an IPv6 address goes in brackets, as in ssh://[::1]/PATH",
        )?;
        let (host, port) = place.split_at(place.find(':').unwrap_or(place.len()));
        return Ok((plain("host", host, b"")?, port));
    };
    let invalid = || BackendError::Invalid("the host is not an IPv6 address".to_owned());
    let (literal, port) = bracketed.split_once(']').ok_or_else(invalid)?;
    let (literal, zone) = match literal.split_once('%') {
        Some((literal, zone)) => (literal, format!("%{}", plain("interface", zone, b"")?)),
        None => (literal, String::new()),
    };
    let address: Ipv6Addr = literal.parse().map_err(|_| invalid())?;
    Ok((format!("{address}{zone}"), port))
}

fn parse_port(text: &str) -> Result<Option<NonZeroU16>> {
    let port = (text.strip_prefix(':')).and_then(|digits| digits.parse().ok());
    require(
        port.is_some() || text.is_empty(),
        "the port must be 1 to 65535, as in ssh://[USER@]HOST[:PORT]/PATH",
    )?;
    Ok(port)
}

/// Drops empty and `.` parts. Only the other machine could tell what `..` means, so it is refused.
pub(super) fn normalise_path(path: &[u8]) -> Result<Vec<u8>> {
    require(
        path.len() <= MAX_PATH_BYTES && !path.contains(&0),
        "a path has at most 4095 bytes, and no zero byte",
    )?;
    let mut normal = Vec::new();
    for part in path.split(|byte| *byte == b'/') {
        require(part != b"..", "a remote path may not contain `..`")?;
        if !matches!(part, b"" | b".") {
            normal.push(b'/');
            normal.extend(part);
        }
    }
    require(
        path.starts_with(b"/") && !normal.is_empty(),
        "the directory is not given, as in ssh://[USER@]HOST[:PORT]/PATH",
    )?;
    Ok(normal)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_place_has_one_url() {
        for (typed, url, destination) in [
            ("ssh://nas/a", "ssh://nas/a", "nas"),
            ("SSH://me@Nas:022//a/./b/", "ssh://me@Nas:22/a/b", "me@Nas"),
            ("ssh://me@corp@nas/a", "ssh://me@corp@nas/a", "me@corp@nas"),
            ("ssh://me@[0:0::1]:2/a", "ssh://me@[::1]:2/a", "me@::1"),
            ("ssh://[fe80::1%e0]/a", "ssh://[fe80::1%e0]/a", "fe80::1%e0"),
            ("ssh://nas/$(a) ;%20@:", "ssh://nas/$(a) ;%20@:", "nas"),
        ] {
            for name in [typed, url] {
                let address = Address::parse(name.as_bytes()).unwrap().unwrap();
                assert_eq!(address.url(), url);
                assert_eq!(address.destination(), destination);
            }
        }
    }

    #[test]
    fn directories_are_not_urls() {
        for name in ["/a", "a", "ssh", "ssh:/a", "./ssh://a/b", "nas:/a", ""] {
            assert!(Address::parse(name.as_bytes()).unwrap().is_none());
        }
    }

    #[test]
    fn each_refusal_names_the_part_at_fault() {
        for (name, cause) in [
            ("ssh://-oProxyCommand=x/a", "the host"),
            ("ssh://me@-v/a", "the host"),
            ("ssh://a;b/a", "the host"),
            ("ssh://`id`/a", "the host"),
            ("ssh://a b/a", "the host"),
            ("ssh://a\n/a", "the host"),
            ("ssh:///a", "the host"),
            ("ssh://[-v]/a", "the host"),
            ("ssh://[::1/a", "the host"),
            ("ssh://[::1%$x]/a", "the interface"),
            ("ssh://::1/a", "brackets"),
            ("ssh://-l@nas/a", "the user"),
            ("ssh://$(id)@nas/a", "the user"),
            ("ssh://me:secret@nas/a", "the user"),
            ("ssh://@nas/a", "the user"),
            ("ssh://nas:/a", "the port"),
            ("ssh://nas:0/a", "the port"),
            ("ssh://nas:65536/a", "the port"),
            ("ssh://[::1]22/a", "the port"),
            ("ssh://nas", "the directory"),
            ("ssh://nas/./", "the directory"),
            ("ssh://nas/a/../b", "`..`"),
            ("sftp://nas/a", "a directory or ssh://"),
        ] {
            let error = Address::parse(name.as_bytes()).unwrap_err().to_string();
            assert!(error.contains(cause), "{name}: {error}");
        }
    }
}
