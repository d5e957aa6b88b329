//! The trees that these tests send, and comparing a copy with its snapshot.

use kit::Rig;

/// One of everything that a stream has to keep.
pub const EVERYTHING: &str = r#"
    mkdir -p a/b/c x/y shut sticky
    seq 100000 > a/b/c/numbers; echo one > one; echo two > two; : > empty
    echo bytes > "$(printf 'not \377 UTF-8\nor one line')"
    truncate -s 1G sparse; echo middle | dd of=sparse bs=4096 seek=9000 conv=notrunc status=none
    ln one a/hard; ln -s ../../outside a/link; mkfifo fifo; mknod null c 1 3; mknod disk b 259 70000
    echo secret > shut/file; chmod 400 shut/file; chmod 500 shut; chmod 1777 sticky
    chown 1234:5678 two; chmod 6755 two; chown -h 42 a/link
    setfattr -n user.colour -v blue one; setfattr -n trusted.note -v 0x00ff x
    setfacl -m u:1234:rw a/b/c/numbers; setfacl -d -m g:77:rx x/y
    touch -d '1999-12-31 23:59:59.123456789' a/b one; touch -h -d 2001-01-01 a/link"#;

/// Renames in a circle, a tree turned inside out, and a change of each other kind.
pub const UPHEAVAL: &str = r#"
    mv one swap; mv two one; mv swap two
    mv a/b/c c; mv a/b c/b; mv a c/b/a
    rm fifo; mkdir fifo; rm -r sticky; ln -s c sticky; ln two fifo/third
    echo more >> c/numbers; fallocate -p -o 0 -l 65536 c/numbers; echo new > shut/file
    setfattr -x user.colour two; setfacl -b c/numbers; echo plain > x/y/plain; setfacl -b x/y/plain
    truncate -s 40M sparse"#;

/// XFS shows each ACL under a second name.
const LISTING: &str = r#"list() (
    cd "$1"; each() { find . -name .mubfs-received -prune -o "$@"; }
    each ! -type d -printf '%p %y %m %U:%G %s %n %T@ %l\n' -o -printf '%p %m %U:%G %T@\n' | sort
    each -type f -size -100M -exec cksum {} + | sort
    each \( -type b -o -type c \) -exec stat -c '%n %t %T' {} + | sort
    each -print0 | sort -z | xargs -0 getfattr -hd -m - -e hex | sed /trusted.SGI_ACL/d
)"#;

/// Both paths are relative to the scratch directory, or absolute.
#[track_caller]
pub fn assert_same(pool: &Rig, one: &str, other: &str) {
    let script = format!(
        "{LISTING}; list {one} > one.list && list {other} > other.list && diff -a one.list other.list >&2"
    );
    pool.bash(&script).succeeds();
}

#[track_caller]
pub fn assert_copy(pool: &Rig, snapshot: &str, copy: &str) {
    assert_same(pool, &format!("mnt/.mubfs/snapshots/{snapshot}"), copy);
}

/// Takes the snapshots `first`, of `EVERYTHING`, and `second`, after `UPHEAVAL`.
pub fn two_snapshots(pool: &Rig) {
    for (script, name) in [(EVERYTHING, "first"), (UPHEAVAL, "second")] {
        pool.shell(script);
        pool.take_snapshot(name);
    }
}
