//! `mubfs create`.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{Args, ValueEnum, ValueHint};
use mubfs::pool::{Pool, plan};
use mubfs_backends::Algorithm;
use mubfs_crypto::Keyring;

use crate::cli::search::SEARCH_TIMEOUT;
use crate::cli::{search, secrets};
use crate::common::domains::Domains;
use crate::common::failure::{Exit, Result};
use crate::common::layout::{Layout, LayoutArguments};
use crate::common::output::{print, shell_words};
use crate::common::places;

/// Make a pool
///
/// Makes missing directories, and refuses those that are not empty. Put each backend on a disk of
/// its own; the disks may differ in size. `mubfs reshape` changes all but the checksum later.
#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Arguments {
    #[command(flatten)]
    layout: LayoutArguments,
    /// How pages are checksummed
    #[arg(long, value_enum, default_value = "blake3")]
    checksum: Checksum,
    /// Encrypt the pool, with a passphrase that is asked for
    #[arg(long)]
    encrypt: bool,
    /// With --encrypt, the key in place of a passphrase: at least 32 random bytes
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath, requires = "encrypt")]
    key_file: Option<PathBuf>,
    /// 2 to 32 directories
    #[arg(required = true, value_name = "BACKEND", value_hint = ValueHint::DirPath)]
    backends: Vec<OsString>,
}

const EXAMPLES: &str = "\
Examples:
  mubfs create /disk{1..6}/pool
  mubfs create --block-size 4K /ssd{1..6}/pool
  mubfs create --parity 3 /disk{1..9}/pool
  mubfs create --encrypt /disk{1..6}/pool";

#[derive(Clone, Copy, ValueEnum)]
enum Checksum {
    /// Cryptographic
    Blake3,
    /// Faster
    Crc64,
}

pub fn run(arguments: Arguments) -> Result<Exit> {
    let mut options = arguments.layout.options();
    options.checksum = match arguments.checksum {
        Checksum::Blake3 => Algorithm::Blake3,
        Checksum::Crc64 => Algorithm::Crc64,
    };
    places::check_not_a_list(&arguments.backends)?;
    let sites = places::sites(&arguments.backends)?;
    let mut domains = Domains::default();
    let places = search::at_once(sites.clone(), SEARCH_TIMEOUT, |site| site.locate().ok());
    for (site, whereabouts) in sites.iter().zip(places) {
        domains.add(site.name(), whereabouts.flatten());
    }
    let names = Vec::from_iter(sites.iter().map(|site| site.name().to_owned()));
    let parity = plan(&vec![0; sites.len()], &options)?.shape.parity.into();
    for warning in domains.warnings(&names, parity) {
        log::warn!("{warning}");
    }
    if arguments.encrypt {
        options.keyring = Some(Keyring::generate(&secrets::choose(
            arguments.key_file.as_deref(),
        )?)?);
    }
    for warning in Pool::create(&sites, &options)? {
        log::warn!("{warning}");
    }
    places::warn_of_commas(&sites);
    if let Some(label) = search::label_of(&*sites[0]) {
        let layout = Layout::of(&label.shape);
        let (count, margin) = (layout.backends, domains.full_margin(layout.parity));
        print(format!(
            "Created pool {}: {layout}.\nIt has {count} backends, and {margin}.",
            label.pool
        ))?;
    }
    if arguments.encrypt {
        let warning = secrets::lost_key_warning(arguments.key_file.as_deref());
        print(format!("It is encrypted. {warning}"))?;
    }
    print(format!(
        "Next: mubfs mount {}{} MOUNTPOINT",
        secrets::mount_words(arguments.key_file.as_deref()),
        shell_words(&arguments.backends)
    ))?;
    Ok(Exit::Done)
}
