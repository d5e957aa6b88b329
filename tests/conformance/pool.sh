# A scratch pool of six backends for scripts/conformance and scripts/programs, which source this.
# shellcheck shell=bash

# shellcheck source=scripts/lib/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/../../scripts/lib/common.sh"

prepare() {
    ((EUID == 0)) || fail "run this as root: it changes users and makes device nodes"
    find_binary
    scratch=$(mktemp -d --tmpdir mubfs-check.XXXXXX)
    # The tests' unprivileged users have to reach the mount.
    chmod 755 "$scratch"
    mnt=$scratch/mnt
    backends=("$scratch"/backend{0..5})
    daemon='' create_flags=() mount_options=allow_other,suid,dev
    mkdir "$mnt"
    trap clean_up EXIT
    trap 'exit 130' INT TERM
}

# Has the pools from now on encrypted.
use_key() {
    (umask 077 && head -c 32 /dev/urandom >"$scratch/key")
    create_flags=(--encrypt --key-file "$scratch/key")
    mount_options+=,key_file=$scratch/key
}

clean_up() {
    cd /
    if [[ -n $daemon ]]; then kill_daemon; fi
    rm -rf --one-file-system "$scratch"
}

new_pool() {
    rm -rf "${backends[@]}" "$scratch/index"
    "$MUBFS" create "${create_flags[@]}" "${backends[@]}" >"$scratch/create.log" 2>&1 || fail "$(cat "$scratch/create.log")"
    mount_pool
}

mount_pool() {
    "$MUBFS" mount -f -o "$mount_options" --index-dir "$scratch/index" "${backends[@]}" "$mnt" \
        2>>"$scratch/daemon.log" &
    daemon=$!
    local deadline=$((SECONDS + 120))
    until timeout 30 mountpoint -q "$mnt"; do
        if ((SECONDS > deadline)) || ! kill -0 "$daemon" 2>/dev/null; then
            fail "the pool did not mount: $(cat "$scratch/daemon.log")"
        fi
        sleep 0.1
    done
}

unmount_pool() {
    timeout 300 "$MUBFS" unmount "$mnt"
    wait "$daemon" || fail "the daemon failed: $(tail "$scratch/daemon.log")"
    daemon=
}

# Empties the kernel's cache of the mount, so that what is checked next comes from the backends.
remount_pool() {
    unmount_pool
    mount_pool
}

kill_daemon() {
    kill -KILL "$daemon" 2>/dev/null || true
    wait "$daemon" 2>/dev/null || true
    daemon=
    umount --lazy "$mnt" 2>/dev/null || true
}

scrub_pool() {
    timeout 1800 "$MUBFS" scrub --json "$mnt" >"$scratch/scrub.json" || fail "scrub found damage"
    grep -Eq '"repaired_bytes": ?0\b' "$scratch/scrub.json" || fail "scrub had to repair: $(cat "$scratch/scrub.json")"
}
