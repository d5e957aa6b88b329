//! Servers that are older than the pool's code.

use crate::sshd::Remote;

/// Makes every server announce revision 1, in the byte after its greeting, a length and a tag.
fn age_servers(remote: &mut Remote) {
    let (ssh, dd) = (remote.ssh(), "dd bs=1 status=none");
    remote.wrap(&format!(
        r#"{ssh} "$@" | {{ {dd} count=22; {dd} count=1 >/dev/null; printf '\001'; cat; }}"#
    ));
}

#[test]
fn create_refuses_the_coupled_code_with_three_parities_or_does_without_it() {
    let mut remote = Remote::blank(5);
    for index in 1..5 {
        remote.pool.backends[index] = remote.file(&format!("b{index}"));
    }
    age_servers(&mut remote);
    let pool = &remote.pool;
    (pool.offline("create", &["--parity", "3", "--code", "coupled"]))
        .exits(1)
        .says("/b0")
        .says("use a newer mubfs");
    assert!((0..5).all(|index| !remote.file(&format!("b{index}")).exists()));
    (pool.offline("create", &["--parity", "3"]))
        .succeeds()
        .says("too old")
        .prints("2+3, base code");
}
