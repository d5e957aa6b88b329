# What the scripts share: packages, the binary and a scratch pool. Source it from bash.
# MUBFS names the binary to use; without it one is built. TMPDIR holds the pool.
# shellcheck shell=bash

project=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
target=${CARGO_TARGET_DIR:-$project/target}

fail() {
    echo "${0##*/}: $*" >&2
    exit 1
}

# Prints the comment that opens the script, and exits.
usage() {
    sed -n '1d; /^# shellcheck/q; /^#/!q; s/^# \?//p' "$0" >&2
    exit 2
}

# Runs a command, and says how long it took. The processor time leaves out daemons.
timed() {
    local name=$1 status=0 TIMEFORMAT
    shift
    TIMEFORMAT="== $name: %0R s (processor: %0U s user, %0S s system)"
    { time "$@" 2>&3 3>&- || status=$?; } 3>&2 2>&1
    ((status == 0)) || echo "== $name: FAILED with exit status $status"
    return "$status"
}

job_ids=() job_logs=()

# Runs a command in the background, and keeps its output for finish_jobs.
start_job() {
    job_logs+=("$(mktemp)")
    "$@" >"${job_logs[-1]}" 2>&1 &
    job_ids+=($!)
}

# Waits for each job and prints its output. Fails if one has.
finish_jobs() {
    local place status=0
    for place in "${!job_ids[@]}"; do
        wait "${job_ids[place]}" || status=$?
        cat "${job_logs[place]}"
        rm "${job_logs[place]}"
    done
    job_ids=() job_logs=()
    return "$status"
}

# Installs those of the Debian packages that are missing.
install_packages() {
    local package missing=() as_root=()
    if ! command -v dpkg-query >/dev/null; then
        echo "${0##*/}: this is not Debian; make sure that you have: $*" >&2
        return
    fi
    for package in "$@"; do
        [[ $(dpkg-query -Wf '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    if ((EUID != 0)); then
        command -v sudo >/dev/null || fail "first run, as root: apt-get install ${missing[*]}"
        as_root=(sudo)
    fi
    # Scripts that run side by side take turns, since apt fails if it is in use.
    local in_turn=(flock "$project/scripts/lib/common.sh" "${as_root[@]}")
    "${in_turn[@]}" apt-get update -qq
    "${in_turn[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}"
}

# Installs what building mubfs needs beside Rust.
install_build_packages() {
    install_packages gcc libc6-dev libssl-dev pkg-config
}

# Builds mubfs with the cargo profile in `profile`. Outside a checkout, it takes the one that is installed.
find_binary() {
    if [[ -z ${MUBFS:-} && ! -e $project/Cargo.toml ]]; then
        MUBFS=$(type -P mubfs) || fail "mubfs is not installed"
    elif [[ -z ${MUBFS:-} ]]; then
        { command -v cc && pkg-config --exists libcrypto; } >/dev/null 2>&1 || install_build_packages
        cargo build --profile "${profile:-release}" --locked --manifest-path "$project/Cargo.toml" --bin mubfs
        MUBFS=$target/${profile:-release}/mubfs
    fi
    MUBFS=$(realpath "$MUBFS")
}

mubfs() {
    timeout --foreground 900 "$MUBFS" "$@"
}

# Moves to a scratch directory with a mount point `mnt`, which goes when the script ends.
enter_scratch() {
    [[ -r /dev/fuse && -w /dev/fuse ]] || fail "this needs FUSE, and cannot open /dev/fuse"
    find_binary
    scratch=$(realpath "$(mktemp -d --tmpdir mubfs.XXXXXX)")
    trap leave_scratch EXIT
    trap 'exit 130' INT TERM HUP
    export MUBFS_INDEX_DIR=$scratch/index
    cd "$scratch" || exit
    mkdir mnt
}

leave_scratch() {
    cd / || exit
    if [[ -n $(findmnt --noheadings --mountpoint "$scratch/mnt" --output FSTYPE) ]]; then
        mubfs unmount "$scratch/mnt" || fusermount3 -uz "$scratch/mnt"
    fi
    rm -rf --one-file-system "$scratch"
}

# Deletes backends, to which a daemon may be adding a file.
lose() {
    rm -rf "$@" 2>/dev/null || rm -rf "$@"
}

# Makes the next read of each file come from the backends, not from the kernel's cache.
forget_cached() {
    local file
    for file in "$@"; do
        dd if="$file" iflag=nocache count=0 status=none
    done
}
