//! Makes the pages of section 1 in `man/` from the help, and fails if the stored ones differ.

use std::collections::BTreeMap;
use std::fs;
use std::io::{self, Write};
use std::path::Path;

use clap::{Arg, ArgAction, Command, CommandFactory};
use clap_mangen::Man;
use clap_mangen::roff::{Roff, bold, italic, roman};

const UPDATE: &str = "UPDATE_MAN";

/// `clap_mangen`'s own shows neither the values of flags nor what may be repeated.
fn synopsis(command: &Command) -> Roff {
    let mut words = vec![bold(command.get_bin_name().unwrap_or(command.get_name()))];
    let (positional, flags): (Vec<_>, Vec<_>) =
        command.get_arguments().partition(|own| own.is_positional());
    let is_shown = |own: &&Arg| !own.is_hide_set() && own.get_id() != "help";
    for argument in flags.into_iter().chain(positional).filter(is_shown) {
        let (open, close) = if argument.is_required_set() {
            (" ", "")
        } else {
            (" [", "]")
        };
        let takes_value = argument.get_action().takes_values();
        let value = argument
            .get_value_names()
            .and_then(|names| names.first())
            .filter(|_| takes_value);
        words.push(roman(open));
        words.extend(argument.get_long().map(|long| bold(format!("--{long}"))));
        words.extend(argument.get_long().and(value).map(|_| roman(" ")));
        words.extend(value.map(|name| italic(name.as_str())));
        words.push(roman(close));
        words.extend(matches!(argument.get_action(), ArgAction::Append).then(|| roman("...")));
    }
    if command.has_subcommands() {
        words.extend([roman(" "), italic("COMMAND")]);
    }
    let mut roff = Roff::new();
    roff.control("SH", ["SYNOPSIS"]).text(words);
    roff
}

fn page(command: &Command) -> io::Result<String> {
    let (man, mut page) = (Man::new(command.clone()).source("mubfs"), Vec::new());
    man.render_title(&mut page)?;
    man.render_name_section(&mut page)?;
    page.write_all(synopsis(command).to_roff().as_bytes())?;
    man.render_description_section(&mut page)?;
    man.render_options_section(&mut page)?;
    if command.has_subcommands() {
        man.render_subcommands_section(&mut page)?;
    }
    let closing = command.get_after_long_help().or(command.get_after_help());
    let closing = closing.expect("every command has examples").to_string();
    // `clap_mangen` would run these tables and examples together as prose.
    let mut roff = Roff::new();
    for section in closing.split("\n\n") {
        let (heading, body) = section.split_once(":\n").expect("a section has a heading");
        roff.control("SH", [&*heading.to_uppercase()])
            .control("nf", []);
        for line in body.lines() {
            roff.text([roman(line.strip_prefix("  ").unwrap_or(line))]);
        }
        roff.control("fi", []);
    }
    let others = if command.has_subcommands() {
        "mubfs(5), mount(8)"
    } else {
        "mubfs(1), mubfs(5)"
    };
    roff.control("SH", ["SEE ALSO"]).text([roman(others)]);
    page.write_all(roff.to_roff().as_bytes())?;
    // Each section repeats the definitions that open the page.
    let page = String::from_utf8_lossy(&page);
    let preamble = Roff::new().render();
    Ok(format!("{preamble}{}", page.replace(&preamble, "")))
}

#[test]
fn man_pages_match_the_help() {
    let mut root = super::Arguments::command().disable_help_subcommand(true);
    root.build();
    let nested = root.get_subcommands().flat_map(Command::get_subcommands);
    let commands = [&root]
        .into_iter()
        .chain(root.get_subcommands())
        .chain(nested);
    let name = |command: &Command| format!("{}.1", command.get_display_name().unwrap_or("mubfs"));
    let pages: BTreeMap<_, _> = commands
        .map(|command| (name(command), page(command).unwrap()))
        .collect();
    let directory = Path::new(env!("CARGO_MANIFEST_DIR")).join("man");
    for (name, page) in &pages {
        if std::env::var_os(UPDATE).is_some() {
            fs::write(directory.join(name), page).unwrap();
        }
        let stored = fs::read_to_string(directory.join(name)).unwrap_or_default();
        assert!(
            stored == *page,
            "man/{name} is out of date; run `{UPDATE}=1 cargo test --bin mubfs`"
        );
    }
    for entry in fs::read_dir(directory).unwrap() {
        let name = entry.unwrap().file_name().into_string().unwrap();
        assert!(
            !name.ends_with(".1") || pages.contains_key(&name),
            "man/{name} is for no command"
        );
    }
}
