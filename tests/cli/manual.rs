//! The command blocks of the README and of the pages by task, run as they are written.

use std::fs;
use std::path::{Path, PathBuf};

use kit::{Outcome, Rig, files_under};

const PROJECT: &str = env!("CARGO_MANIFEST_DIR");

/// What every block starts with. `project` is the checkout.
const PRELUDE: &str = r#"set -e -o pipefail
    systemctl() { for unit in "${@:3}"; do test -e "$project/packaging/${unit%@*}@.${unit##*.}"; done; }
    export MUBFS_RSH="bash -c 'until [[ \$1 == mubfs* ]]; do shift; done; exec \$*' ssh" HOME=$PWD PATH=$PWD/bin:$PATH
"#;
const POOL_ON_DIRECTORIES: &str =
    "mkdir -p /mnt/pool; mubfs create /disk{1..6}/pool; mubfs mount /disk{1..6}/pool /mnt/pool";
const WRITE: &str = "mkdir /mnt/pool/etc; seq 300000 > /mnt/pool/etc/app.conf; sync /mnt/pool";
const CHECK: &str = "seq 300000 | cmp - /mnt/pool/etc/app.conf";

fn read(page: &str) -> String {
    fs::read_to_string(Path::new(PROJECT).join(page)).unwrap()
}

/// A scratch directory that stands for the root of a machine, and the blocks of a page that are yet to be run there.
struct Reader {
    rig: Rig,
    blocks: Vec<String>,
}

impl Reader {
    fn new(page: &str) -> Reader {
        let mut rig = Rig::blank(0);
        rig.mountpoint.push("pool");
        rig.environment.push(("project".into(), PROJECT.into()));
        let mut reader = Reader {
            rig,
            blocks: Vec::new(),
        };
        reader.turn_to(page);
        reader
    }

    fn turn_to(&mut self, page: &str) {
        let text = read(page);
        let blocks = text
            .split("```sh\n")
            .skip(1)
            .map(|rest| rest.split("```").next().unwrap());
        self.blocks = blocks.map(str::to_owned).collect();
    }

    /// With a mounted pool that has a file.
    fn with_pool(page: &str) -> Reader {
        let reader = Reader::new(page);
        reader.prepare(POOL_ON_DIRECTORIES).prepare(WRITE);
        reader
    }

    /// The same, on disks that were set up by the page on a first pool.
    fn with_disks(page: &str) -> Reader {
        let mut reader = Reader::new("docs/first-pool.md");
        reader.prepare("mkdir /dev; truncate -s 80M /dev/sd{b..h}");
        for _ in 0..3 {
            reader.next().succeeds();
        }
        reader.prepare(WRITE);
        if page != "docs/first-pool.md" {
            reader.turn_to(page);
        }
        reader
    }

    fn run(&self, script: &str) -> Outcome {
        let root = self.rig.root.display();
        let script = (script
            .replace(" /", &format!(" {root}/"))
            .replace("=/", &format!("={root}/")))
        .replace("://host/", &format!("://host{root}/"))
        .replace(&format!("{root}/dev/urandom"), "/dev/urandom");
        self.rig.bash(&format!("{PRELUDE}{script}"))
    }

    /// Brings about what the page takes for granted, or checks what it has led to.
    #[track_caller]
    fn prepare(&self, script: &str) -> &Reader {
        self.run(script).succeeds();
        self
    }

    fn next(&mut self) -> Outcome {
        let block = self.blocks.remove(0);
        self.run(&block)
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        let pools = "for pool in /mnt/pool /backup /try/mnt; do mubfs unmount $pool || true; done";
        self.run(&format!("{pools}; umount --lazy /disk* /large*"));
        assert!(
            std::thread::panicking() || self.blocks.is_empty(),
            "not run: {:?}",
            self.blocks
        );
    }
}

#[test]
fn the_readme_shows_what_its_first_commands_print() {
    let mut reader = Reader::new("README.md");
    assert!(reader.blocks.remove(0).starts_with("apt install"));
    reader.prepare(r#"ln -s "$project/scripts" scripts"#);
    let (printed, readme) = (reader.next().text(), read("README.md"));
    let shown = readme
        .split("```\n\n```\n")
        .nth(1)
        .unwrap()
        .split("```")
        .next()
        .unwrap();
    // The amounts vary a little with the moments of the commits, and the ratios do not.
    let ratios = |line: &str| Vec::from_iter(line.split_whitespace().rev().take(3)).join(" ");
    let table = printed
        .lines()
        .skip_while(|line| !line.contains("REED-SOLOMON"));
    assert_eq!(
        Vec::from_iter(table.take(3).map(ratios)),
        Vec::from_iter(shown.lines().map(ratios))
    );
}

#[test]
fn a_first_pool() {
    let mut reader = Reader::with_disks("docs/first-pool.md");
    reader
        .run("mubfs status /mnt/pool")
        .prints("tank")
        .prints("any 2 may be lost\n");
    reader.next().succeeds();
    reader.prepare(
        r#"mkdir -p /sbin /usr/local/bin .cargo/bin; ln -s "$(type -P mubfs)" .cargo/bin"#,
    );
    reader.next().succeeds();
    reader.run(" /sbin/umount.fuse.mubfs /mnt/pool").succeeds();
    assert!(!reader.rig.is_mounted());
}

#[test]
fn a_disk_has_died() {
    let mut reader = Reader::with_disks("docs/dead-disk.md");
    let lose = |reader: &Reader, disks: &str, exit: u8| {
        reader.prepare(&format!(
            "until rm -rf /disk{disks}/pool; do :; done
            until mubfs status /mnt/pool; (($? == {exit})); do sleep 0.1; done"
        ));
    };
    lose(&reader, "3", 3);
    reader.next().exits(3).prints("1 more may be lost");
    reader.next().succeeds();
    reader.next().succeeds().prints("healthy");
    lose(&reader, "1", 3);
    reader.next().succeeds();
    reader.prepare(CHECK);
    lose(&reader, "{2,3,7}", 4);
    reader.next().succeeds().prints("etc");
}

#[test]
fn moving() {
    let mut reader = Reader::with_pool("docs/moving.md");
    reader.next().succeeds();
    reader.prepare("mkdir /media; n=0; for name in c a f b e d; do mv /disk$((++n)) /media/$name; done; rm -r index");
    reader
        .next()
        .succeeds()
        .prints("6 of 6 backends found")
        .prints("allow_other,noatime");
    reader.prepare("mkdir /disk7");
    reader.next().succeeds();
    reader.prepare(CHECK).prepare("mubfs status /mnt/pool");
}

#[test]
fn changing_disks() {
    let mut reader = Reader::with_disks("docs/changing-disks.md");
    reader.prepare("for disk in disk{7,8,9} large{4,5,6}; do mkdir $disk; mount -t tmpfs -o size=200M none $disk; done");
    for words in [
        "still holds its data",
        "from zero",
        "is online",
        "Stored",
        "free",
        "The pool is now 4+2",
    ] {
        reader.next().succeeds().prints(words);
    }
    reader.prepare(CHECK).prepare("mubfs status /mnt/pool");
}

#[test]
fn backups() {
    let mut reader = Reader::with_pool("docs/backup.md");
    reader.prepare(
        "mkdir -p /backup /srv/backup; mubfs create /other{1..3}; mubfs mount /other{1..3} /backup",
    );
    reader.next().succeeds();
    reader.prepare("cmp /srv/backup/pool/etc/app.conf /mnt/pool/etc/app.conf; rm -r /mnt/pool/etc");
    reader.next().succeeds();
    reader
        .prepare(CHECK)
        .prepare("mubfs snapshot create copy-1a2b3c4d-2026-12-24-013000.000 /backup");
    reader.next().succeeds();
    reader.prepare("cmp /mnt/pool/{,restored/}etc/app.conf; rm -r /backup/pool");
    reader.prepare("for day in monday tuesday; do touch /mnt/pool/$day; mubfs snapshot create $day /mnt/pool; done");
    reader.next().succeeds();
    reader.prepare("test -e /backup/pool/tuesday");
}

#[test]
fn sharing_quotas_and_monitoring() {
    let mut reader = Reader::with_pool("docs/sharing.md");
    reader.next().succeeds();
    reader.next().succeeds().prints("1.0T");
    assert_eq!(reader.blocks, [""; 0]);
    reader.turn_to("docs/quotas.md");
    reader.blocks[0] = reader.blocks[0].replace("alice", "nobody");
    reader.next().succeeds().prints("backups/laptop");
    assert_eq!(reader.blocks, [""; 0]);
    reader.turn_to("docs/monitoring.md");
    reader.next().succeeds();
}

#[test]
fn snapshots() {
    let mut reader = Reader::with_pool("docs/snapshots.md");
    reader.next().succeeds();
    reader.prepare("mubfs snapshot create before-upgrade /mnt/pool; rm -r /mnt/pool/etc");
    reader.next().succeeds();
    reader
        .prepare("mubfs mount /disk{1..6}/pool /mnt/pool")
        .prepare(CHECK);
    reader.next().succeeds();
}

#[test]
fn encryption() {
    let mut reader = Reader::new("docs/encryption.md");
    reader.prepare(
        "mkdir -p /mnt/pool /root bin; echo 'echo a long passphrase' > bin/systemd-ask-password",
    );
    reader.prepare("sed -i '1i #!/bin/sh' bin/*; chmod +x bin/*");
    let start_over = "mubfs unmount /mnt/pool; rm -r /disk?";
    for preparation in [
        "",
        start_over,
        "mkdir -p /media/usb",
        &format!("{start_over}; {POOL_ON_DIRECTORIES}"),
    ] {
        reader.prepare(preparation);
        // With no terminal, the passphrase is asked for through the stand-in.
        reader.blocks[0].insert_str(0, "mubfs() { setsid --wait mubfs \"$@\"; }\n");
        reader.next().succeeds();
        reader
            .run("mubfs status /mnt/pool")
            .succeeds()
            .prints("encrypted");
    }
}

fn pages() -> Vec<PathBuf> {
    let mut pages = files_under(&Path::new(PROJECT).join("docs"));
    pages.extend(["README.md", "CONTRIBUTING.md"].map(|name| Path::new(PROJECT).join(name)));
    pages.retain(|path| path.extension() == Some("md".as_ref()));
    pages
}

#[test]
fn every_link_leads_somewhere() {
    let anchor = |heading: &str| {
        let kept = heading.trim_start_matches('#').trim().to_lowercase();
        kept.replace(
            |own: char| !own.is_alphanumeric() && !" -".contains(own),
            "",
        )
        .replace(' ', "-")
    };
    let mut broken = Vec::new();
    for page in pages() {
        let text = fs::read_to_string(&page).unwrap();
        let links = text
            .split("](")
            .skip(1)
            .map(|rest| rest.split(')').next().unwrap());
        for link in links.filter(|link| !link.starts_with("https:")) {
            let (file, wanted) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() {
                page.clone()
            } else {
                page.with_file_name(file)
            };
            let has_anchor = |text: String| {
                text.lines()
                    .any(|own| own.starts_with('#') && anchor(own) == wanted)
            };
            if !target.exists()
                || !(wanted.is_empty() || fs::read_to_string(&target).is_ok_and(has_anchor))
            {
                broken.push(format!("{}: {link}", page.display()));
            }
        }
    }
    assert_eq!(broken, [""; 0]);
}

#[test]
fn the_messages_that_are_explained_are_those_of_the_source() {
    let files =
        ["src", "backends/src", "crypto/src"].map(|own| files_under(&Path::new(PROJECT).join(own)));
    let source = String::from_iter(
        files
            .concat()
            .iter()
            .map(|path| fs::read_to_string(path).unwrap()),
    );
    let page = read("docs/troubleshooting.md");
    let (before, rest) = page.split_once("## From programs").unwrap();
    let own = [before, rest.split_once("## From commands").unwrap().1].concat();
    let cells = own
        .lines()
        .filter_map(|line| line.strip_prefix("| `")?.split("` |").next());
    let messages = Vec::from_iter(cells.flat_map(|cell| cell.split("`, `")));
    let mut parts = messages
        .iter()
        .flat_map(|message| message.split(|own: char| own.is_ascii_digit()));
    assert_eq!(parts.find(|part| !source.contains(part)), None);
    assert!(messages.len() > 15);
}
