//! Links between backends that are refused, cut, stalled, slow or corrupt.

use kit::{Calls, Gate, MIB, wait_until};
use rustix::process::Signal;

use crate::hosts::{Hosts, Link};

const FILE_BYTES: usize = 4 * MIB;
const PIECE_BYTES: usize = 32 << 10;
/// Passes on a login and its heartbeats, and stops within the first large message.
const START: &str = "dd bs=1 count=5000 status=none";
const BYTE: &str = "dd bs=1 count=1 status=none";

/// Swallows all that follows, and keeps its output open.
fn stall() -> String {
    format!("{START}; touch stalled-$link; cat 3>&1 >/dev/null")
}

fn corruption() -> String {
    format!(r"{START}; {BYTE} | tr '\000-\377' '\001-\377\000'; cat")
}

fn outward(filter: &str) -> String {
    format!(r#"{{ {filter}; }} | $ssh "$@""#)
}

fn inward(filter: &str) -> String {
    format!(r#"$ssh "$@" | {{ {filter}; }}"#)
}

/// Changes a seventh of the file, and so some blocks of every backend.
fn overwrite(hosts: &mut Hosts) {
    let offsets = (0..FILE_BYTES).step_by(7 * PIECE_BYTES);
    hosts.remote.pool.patch_all("file", offsets, PIECE_BYTES);
}

#[track_caller]
fn assert_causes(hosts: &Hosts, expected: &[(Link, &str)]) {
    let broken = hosts.broken_links();
    assert_eq!(broken.len(), expected.len(), "{broken:?}");
    for ((link, cause), (wanted, words)) in broken.iter().zip(expected) {
        assert!(link == wanted && cause.contains(words), "{broken:?}");
    }
}

#[track_caller]
fn assert_whole(hosts: &Hosts, faults: usize) {
    let pool = &hosts.remote.pool;
    pool.wait_for_state("healthy");
    assert_eq!(hosts.faults().len(), faults, "{:?}", hosts.faults());
    pool.scrub_clean();
    pool.verify();
    pool.unmount();
}

#[test]
fn links_that_fail_under_overwrites_fault_nobody_and_are_remade() {
    let mut hosts = Hosts::blank(4);
    hosts.remote.pool.options = "forward,timeout=2";
    let loss = format!("{START}; {START} >/dev/null; cat");
    let harms = [
        ((0, 1), outward(&stall()), "stalled"),
        ((0, 2), outward(&stall()), "stalled"),
        ((1, 2), outward(START), "the link was lost"),
        ((2, 3), outward(&corruption()), "changed on its way"),
        ((3, 0), outward(&loss), "the link was lost"),
    ];
    for (link, script, _) in &harms {
        hosts.harm(*link, script);
    }
    hosts.start(FILE_BYTES);
    overwrite(&mut hosts);
    wait_until("every harm has struck", || {
        hosts.broken_links().len() >= harms.len()
    });
    assert_causes(&hosts, &harms.each_ref().map(|own| (own.0, own.2)));
    overwrite(&mut hosts);

    harms.iter().for_each(|(link, ..)| hosts.mend(*link));
    wait_until("the links are remade", || hosts.broken_links().is_empty());
    overwrite(&mut hosts);
    assert_whole(&hosts, 0);
}

fn rebuild_through(filter: &str, cause: &str) {
    let mut hosts = Hosts::blank(4);
    hosts.remote.pool.options = "forward,timeout=2";
    hosts.start(FILE_BYTES);
    hosts.remote.pool.unmount();
    hosts.remote.lose(0);
    hosts.harm((0, 1), &inward(filter));
    hosts.remote.pool.mount();
    hosts.remote.pool.online("rebuild", &[]).succeeds();
    wait_until("the link is down", || !hosts.broken_links().is_empty());
    assert_causes(&hosts, &[((0, 1), cause)]);
    assert_whole(&hosts, 0);
}

#[test]
fn a_rebuild_writes_nothing_from_shares_that_changed_on_their_way() {
    rebuild_through(&corruption(), "changed on its way");
}

#[test]
fn a_rebuild_outlasts_a_helper_whose_link_stalls() {
    rebuild_through(&stall(), "4s");
}

#[test]
fn a_slow_link_is_not_dead() {
    let mut hosts = Hosts::blank(3);
    hosts.remote.pool.options = "forward,timeout=2";
    // 10 KiB a second, so that one parcel takes longer than a link may stall.
    let step = "dd bs=4k count=1 status=none | tee -a passed /dev/fd/3 | wc -c";
    let crawl = format!("exec 3>&1; while [ $({step}) != 0 ]; do sleep 0.4; done");
    hosts.harm((0, 1), &outward(&crawl));
    hosts.start(FILE_BYTES);
    let passed = hosts.remote.file("passed");
    wait_until("a parcel has passed", || {
        overwrite(&mut hosts);
        assert_causes(&hosts, &[]);
        passed.metadata().is_ok_and(|own| own.len() > 50 << 10)
    });
    assert_whole(&hosts, 0);
}

#[test]
fn killing_either_end_of_a_delivery_faults_only_that_end() {
    for victim in [0, 1] {
        let mut hosts = Hosts::blank(3);
        hosts.harm((0, 1), &outward(&stall()));
        hosts.start(FILE_BYTES);
        let (server, stalled) = (hosts.server(victim), hosts.remote.file("stalled-h0-h1"));
        std::thread::scope(|scope| {
            scope.spawn(|| {
                wait_until("a parcel is on its way", || stalled.exists());
                server.signal(Signal::KILL);
            });
            overwrite(&mut hosts);
        });
        hosts.mend((0, 1));
        wait_until("the kill is noticed", || !hosts.faults().is_empty());
        assert!(hosts.faults()[0].contains(&format!("//h{victim}/")));
        hosts.remote.pool.wait_for_state("healthy");
        wait_until("the links are remade", || hosts.broken_links().is_empty());
        overwrite(&mut hosts);
        assert_whole(&hosts, 1);
    }
}

#[test]
fn a_disk_that_hangs_is_noticed_while_its_server_forwards() {
    let mut hosts = Hosts::blank(3);
    hosts.remote.pool.options = "forward,timeout=2";
    let gate = Gate::install(&mut hosts.remote.pool);
    hosts.configure();
    hosts.start(FILE_BYTES);
    overwrite(&mut hosts);
    gate.hold(Calls::Writes, "/b1/log", 1);
    overwrite(&mut hosts);
    assert!(hosts.faults()[0].contains("//h1/"), "{:?}", hosts.faults());
    gate.open();
    assert_whole(&hosts, 1);
}

#[test]
fn each_link_that_cannot_be_made_says_why() {
    let mut hosts = Hosts::blank(4);
    let elsewhere = hosts.remote.file("elsewhere");
    let confined = format!("mubfs serve --restrict {}", elsewhere.display());
    hosts.authorise_peers(3, &confined);
    let older = format!(r"dd bs=1 count=22 status=none; {BYTE} >/dev/null; printf '\006'; cat");
    let other_host = "nsenter --net=h0.net mubfs serve";
    for (link, script) in [
        ((0, 1), r#"$ssh -oPubkeyAuthentication=no "$@""#),
        ((0, 2), r#"$ssh -oUserKnownHostsFile=/dev/null "$@""#),
        ((1, 0), &inward(&older)),
        ((1, 2), "no-mubfs serve"),
        ((2, 1), other_host),
    ] {
        hosts.script(link, script);
    }
    hosts.start(FILE_BYTES);
    let causes = [
        ((0, 1), "the login was refused"),
        ((0, 2), "the host's key is unknown"),
        ((0, 3), "to which this login is confined"),
        ((1, 0), "too old"),
        ((1, 2), "not installed"),
        ((1, 3), "to which this login is confined"),
        ((2, 1), "not open on the host"),
        ((2, 3), "to which this login is confined"),
    ];
    wait_until("all have failed", || {
        hosts.broken_links().len() >= causes.len()
    });
    assert_causes(&hosts, &causes);
    overwrite(&mut hosts);
    assert_whole(&hosts, 0);
}
