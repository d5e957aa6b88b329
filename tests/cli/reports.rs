//! The forms of output.

use std::collections::BTreeSet;
use std::fs;

use kit::{Rig, binary, noise, run};

#[test]
fn prometheus_text_declares_each_metric_and_agrees_with_json() {
    let pool = Rig::mounted(3, &[]);
    fs::write(pool.path("file"), noise(1, 4 << 20)).unwrap();
    fs::File::open(pool.path("file"))
        .unwrap()
        .sync_all()
        .unwrap();
    let text = pool.online("stats", &["--prometheus"]).succeeds().stdout;
    let (mut declared, mut series) = ("", BTreeSet::new());
    for line in text.lines().filter(|line| !line.starts_with("# HELP ")) {
        if let Some(declaration) = line.strip_prefix("# TYPE ") {
            declared = declaration.split_once(' ').unwrap().0;
        } else {
            let (name, value) = line.rsplit_once(' ').unwrap();
            assert!(name.starts_with(&format!("{declared}{{pool=")), "{line}");
            assert!(
                value.parse::<u64>().is_ok() && series.insert(name),
                "{line}"
            );
        }
    }
    let fresh_bytes = pool.json("stats")["fresh_bytes"].as_u64().unwrap();
    let fresh = text
        .lines()
        .find(|line| line.starts_with("mubfs_fresh_bytes_total"));
    assert!(fresh_bytes > 0 && fresh.unwrap().ends_with(&format!(" {fresh_bytes}")));
    assert!(text.contains("state=\"healthy\"} 1"));
}

#[test]
fn a_closed_pipe_ends_a_command_quietly_and_a_full_disk_does_not() {
    let pool = Rig::mounted(2, &[]);
    let shell = |script| {
        run(pool
            .program("bash")
            .args(["-o", "pipefail", "-c", script, binary()]))
    };
    let watched = shell(r#""$0" stats --watch mnt | head -n 2"#)
        .succeeds()
        .prints("SHIPPED/s");
    assert_eq!((watched.stdout.lines().count(), &*watched.stderr), (2, ""));
    let closed = shell(r#"exec > >(:); wait $!; "$0" status mnt && "$0" completions bash"#);
    assert_eq!(closed.succeeds().stderr, "");
    shell(r#""$0" status mnt > /dev/full"#)
        .exits(1)
        .says("cannot write the output");
}

#[test]
fn bash_completes_a_flag() {
    let script = r#"source <("$0" completions bash); COMP_WORDS=(mubfs rebuild --on); COMP_CWORD=2
        _mubfs mubfs --on rebuild; echo "${COMPREPLY[@]}""#;
    let completed = run(std::process::Command::new("bash").args(["-c", script, binary()]));
    assert_eq!(completed.succeeds().stdout, "--onto\n");
}
