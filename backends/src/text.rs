//! Showing names, paths and a peer's text on a terminal.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

/// `name` with control characters, direction overrides and bytes that are not UTF-8 escaped.
pub fn printable(name: impl AsRef<OsStr>) -> String {
    let mut text = String::new();
    for chunk in name.as_ref().as_bytes().utf8_chunks() {
        for character in chunk.valid().chars() {
            let reorders = matches!(character, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
            if character.is_control() || reorders {
                text.extend(character.escape_default());
            } else {
                text.push(character);
            }
        }
        text.extend(chunk.invalid().escape_ascii().map(char::from));
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_a_terminal_would_act_on_is_escaped() {
        let name = OsStr::from_bytes(b"caf\xc3\xa9 \x1b[2J\n\xff");
        assert_eq!(printable(name), r"café \u{1b}[2J\n\xff");
    }
}
