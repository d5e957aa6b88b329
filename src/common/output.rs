//! Writing results for people and for programs.

use std::ffi::{OsStr, OsString};
use std::fmt::Display;
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::time::SystemTime;

use indicatif::HumanBytes;
use jiff::Timestamp;
use mubfs::text::printable;
use serde_json::Value;

use super::failure::{During, Result};

/// Writes a result and a newline. False if the reader has gone, which is no failure.
pub fn print(text: impl Display) -> Result<bool> {
    match writeln!(io::stdout(), "{text}") {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(false),
        written => written.map(|()| true).during("write the output"),
    }
}

/// Standard output, for bytes that are not lines.
pub fn unbuffered() -> Result<File> {
    let output = io::stdout().as_fd().try_clone_to_owned();
    output.map(File::from).during("use standard output")
}

pub fn print_json(value: &Value) -> Result<bool> {
    print(format!("{value:#}"))
}

/// Writes a line to standard error, whose own failure has nowhere to go.
pub fn note(text: impl Display) {
    let _ = io::stderr().write_all(format!("{text}\n").as_bytes());
}

/// A path for JSON, which has no place for bytes that are not UTF-8: those become `\xNN`.
pub fn json_path(path: impl AsRef<OsStr>) -> String {
    let chunks = path.as_ref().as_bytes().utf8_chunks();
    chunks
        .map(|chunk| format!("{}{}", chunk.valid(), chunk.invalid().escape_ascii()))
        .collect()
}

pub fn json_paths(paths: &[OsString]) -> Vec<String> {
    paths.iter().map(json_path).collect()
}

/// `word` as a shell would read it back, and safe to show.
pub fn shell_word(word: impl AsRef<OsStr>) -> String {
    let (word, shown) = (word.as_ref(), printable(word.as_ref()));
    let is_plain = |character: char| character.is_alphanumeric() || "/._-+:@=,".contains(character);
    if OsStr::new(&shown) != word {
        format!("$'{}'", word.as_bytes().escape_ascii())
    } else if !shown.is_empty() && shown.chars().all(is_plain) {
        shown
    } else {
        format!("'{}'", shown.replace('\'', r"'\''"))
    }
}

pub fn bytes(count: u64) -> String {
    HumanBytes(count).to_string()
}

pub fn unix_seconds(time: SystemTime) -> i64 {
    time.duration_since(SystemTime::UNIX_EPOCH)
        .unwrap_or_default()
        .as_secs() as i64
}

/// A time as in RFC 3339.
pub fn utc(unix_seconds: i64) -> String {
    Timestamp::from_second(unix_seconds).map_or("-".to_owned(), |time| time.to_string())
}

/// `words` as a shell would read them back.
pub fn shell_words(words: impl IntoIterator<Item = impl AsRef<OsStr>>) -> String {
    Vec::from_iter(words.into_iter().map(shell_word)).join(" ")
}

/// `part` for each byte of `whole`, or a dash if there is none.
pub fn ratio(part: u64, whole: u64) -> String {
    match whole {
        0 => "-".to_owned(),
        _ => format!("{:.2}", part as f64 / whole as f64),
    }
}

/// `count` and `noun`, in the plural if need be.
pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// Lines of cells in columns. `alignments` has a `<` or `>` for each column.
pub fn table<const N: usize>(alignments: &[u8; N], rows: &[[String; N]]) -> String {
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max();
    let widths: [usize; N] = std::array::from_fn(|column| width(column).unwrap_or(0));
    let line = |row: &[String; N]| {
        let columns = row.iter().zip(widths).zip(alignments);
        let cells = columns.map(|((cell, width), alignment)| match alignment {
            b'>' => format!("{cell:>width$}"),
            _ => format!("{cell:<width$}"),
        });
        cells.collect::<Vec<_>>().join("  ").trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shell_reads_each_word_back() {
        let words: [&[u8]; 6] = [
            b"/a/b",
            b"",
            b"a b",
            b"it's $(x) `y`",
            b"\xff\n'\\",
            b"caf\xc3\xa9",
        ];
        for word in words {
            let quoted = shell_word(OsStr::from_bytes(word));
            assert_eq!(printable(&quoted), quoted);
            let script = format!("printf %s {quoted}");
            let echoed = std::process::Command::new("bash")
                .args(["-c", &script])
                .output();
            assert_eq!(echoed.unwrap().stdout, word, "{quoted}");
        }
    }
}
