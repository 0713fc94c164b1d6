#!/usr/bin/env bash
# Tests secfs on real back ends, which it installs, starts on a private loopback and stops.
#
#   scripts/test-backends.sh [CASE...]
#
# The cases are rclone, s3fs, cached (rclone with a write cache), sshfs, exfat and mixed, which are
# the default, and costs, which counts the S3 requests of a few workloads. SECFS names a program to test.
# With SECFS_QUICK=1 a case kills a server but no mount.
set -euo pipefail
# shellcheck source=scripts/sandbox.sh
source "$(dirname "$0")/sandbox.sh"
# shellcheck source=scripts/backends.sh
source scripts/backends.sh

readonly max_uploads=100
# A mount reads both headers five times, and rclone asks after each file, those of earlier states too.
readonly max_mount_requests=65
# s3fs makes eleven requests to create a file, and a mount creates two.
readonly max_s3fs_mount_requests=130

prepare() {
    need_basics
    need_packages curl iproute2 jq
    local name
    for name in "$@"; do
        case $name in
        rclone | cached) need_packages rclone socat ;;
        s3fs) need_packages s3fs socat ;;
        costs) need_packages rclone s3fs socat ;;
        sshfs) need_packages sshfs ;;
        exfat) need_packages exfat-fuse exfatprogs ;;
        mixed) need_packages rclone s3fs socat sshfs exfat-fuse exfatprogs ;;
        *) fail "there is no case '$name'. The top of this script lists them." ;;
        esac
    done
    if uses_s3 "$@"; then need_moto; fi
    if uses_ssh "$@"; then need_sshd; fi
}

uses_s3() { [[ $* =~ rclone|cached|s3fs|mixed|costs ]]; }
uses_ssh() { [[ $* =~ sshfs|mixed ]]; }

# new_volume NAME KIND...: sets $nodes and $directories, and enters the folder NAME.
new_volume() {
    mkdir "$1" && cd "$1"
    shift
    nodes=() directories=()
    trap end_volume EXIT
    local kind node
    for kind in "$@"; do
        echo >>"$scratch/ports"
        node=$kind-$((s3_port + $(wc -l <"$scratch/ports")))
        nodes+=("$node") directories+=("$PWD/$node/vault")
        make_storage "$node"
        start_server "$node"
        start_mount "$node"
    done
    mkdir volume
    secfs init "${directories[@]}" >/dev/null 2>init.log
}

end_volume() {
    local outcome=$? node
    if [ $outcome -ne 0 ]; then
        timeout 20 secfs status volume || true
        tail -n 8 ./*.log | cut -c -240
    fi >&2
    halt secfs
    for node in "${nodes[@]}"; do
        stop_mount "$node"
        halt "$node.server"
    done
}

mount_volume() {
    spawn secfs secfs mount --foreground "$@" "${directories[@]}" volume
    wait_until "the volume is mounted" mountpoint volume
}

# Unmounts, and restarts each back end without its caches: what is left is what the servers have.
go_cold() {
    secfs unmount volume
    local node
    for node in "${nodes[@]}"; do
        wait_until "$node has uploaded its files" is_uploaded "$node"
        stop_mount "$node"
        rm -rf "$node.cache"
        start_mount "$node"
    done
}

# Starts the count of `counted` anew.
mark() {
    local node
    for node in "${nodes[@]}"; do
        if is_on_s3 "$node"; then requests "$node" | wc -l >"$node.mark"; fi
    done
}

# counted WHAT METHODS [LIMIT [LIMIT_FOR_S3FS]]: prints each S3 node's requests since `mark`.
counted() {
    local node count limit methods
    for node in "${nodes[@]}"; do
        is_on_s3 "$node" || continue
        requests "$node" | tail -n "+$(($(cat "$node.mark") + 1))" >"$node.requests"
        count=$(grep -cE "^($2) " "$node.requests") || fail "the server logged nothing for $node"
        methods=$(cut -d ' ' -f 1 "$node.requests" | sort | uniq -c | xargs)
        echo "  $node, $1: $count (of $methods)"
        limit=${3:-}
        [[ $node != s3fs-* ]] || limit=${4:-$limit}
        [ -z "$limit" ] || [ "$count" -lt "$limit" ] || fail "that is not fewer than $limit"
    done
}

# same_tree NAME: compares /usr/NAME with the copy, in contents, modes, owners, times and links.
same_tree() {
    cmp <(tar --sort name -cC /usr "$1") <(tar --sort name -cC volume "$1")
}

round_trip() {
    mark
    mount_volume
    cp -a /usr/include volume 2>copy.log
    go_cold
    counted "uploads to store /usr/include" PUT $max_uploads
    mark
    mount_volume --read-only
    counted "requests for a cold, read-only mount" '[A-Z]+' $max_mount_requests $max_s3fs_mount_requests
    go_cold
    mark
    # A back end whose server is gone retries for minutes, so an outage lasts the whole deadline.
    mount_volume --deadline 15
    counted "requests for a cold mount" '[A-Z]+' $max_mount_requests $max_s3fs_mount_requests
    same_tree include
}

has_state() {
    [ "$(secfs status --json volume | jq -r .state)" = "$1" ]
}

is_busy() {
    timeout 20 secfs unmount volume 2>refusal || true
    expect_text 'is in use' refusal
}

# The daemon's calls on its own mount must not reach the files that it has open on the nodes.
refused_unmounts() {
    local writer victim
    exec 9<volume
    dd if=/dev/urandom of=volume/file bs=1M count=48 conv=fsync status=none &
    writer=$!
    while kill -0 $writer 2>/dev/null; do is_busy; done
    wait $writer
    secfs status --json volume | jq -e 'all(.nodes[]; .errors == 0)' >/dev/null ||
        fail "a refused unmount made a write to a node fail"

    # This leaves files open on every node.
    dd if=volume/file of=/dev/null bs=1M iflag=direct status=none
    victim=$(cat "${nodes[0]}.mount.pid")
    kill -STOP "$victim"
    is_busy
    kill -CONT "$victim"
    exec 9<&-
}

# outage NODE.server|NODE.mount...: kills those in the middle of a file, and brings them back.
outage() {
    local victim
    head -c 48M /dev/urandom >expected
    {
        head -c 24M
        for victim in "$@"; do halt "$victim"; done
        cat
    } <expected | dd of=volume/file bs=1M conv=fsync status=none
    cmp expected volume/file
    # Behind a write cache, a lost server cannot be seen.
    [[ $* == cached-*.server ]] || has_state degraded || fail "the outage was not noticed"

    for victim in "$@"; do
        case $victim in
        *.server) start_server "${victim%.*}" ;;
        *.mount) stop_mount "${victim%.*}" && start_mount "${victim%.*}" ;;
        esac
    done
    wait_until "the volume is healthy after losing $*" has_state healthy
    go_cold
    secfs scrub "${directories[@]}" >scrub.log 2>&1
    mount_volume
    cmp expected volume/file
    echo "  killed $* during a write: no error, healthy again, and every share checks"
}

check_warnings() {
    case $1 in
    cached)
        expect_text 'before it has uploaded' "$2"
        expect_text '3 nodes leave their shares on one local disk' "$2"
        ;;
    s3fs) expect_text '3 nodes leave their shares on one local disk' "$2" ;;
    mixed) expect_text 'before it has uploaded' "$2" ;;
    *) if grep '^warning' "$2" | grep -v updatedb; then fail "$1 deserves no warning"; fi ;;
    esac
}

costs() {
    new_volume costs rclone tuned s3fs
    mount_volume
    mark
    head -c 1G /dev/urandom | dd of=volume/file bs=1M conv=fsync status=none
    go_cold
    counted "requests to write 1 GiB" '[A-Z]+'
    mark
    mount_volume
    counted "requests to mount it" '[A-Z]+'
    mark
    cat volume/file >/dev/null
    counted "requests to read it" '[A-Z]+'
    mark
    dd if=/dev/urandom of=volume/small bs=4K count=20 oflag=sync status=none
    go_cold
    counted "requests for 20 small writes with fsync" '[A-Z]+'
}

run_case() {
    case $1 in
    costs) costs; return ;;
    mixed) new_volume mixed rclone s3fs cached sshfs exfat disk ;;
    *) new_volume "$1" "$1" "$1" "$1" ;;
    esac
    check_warnings "$1" init.log
    round_trip
    check_warnings "$1" secfs.log
    refused_unmounts
    case $1 in
    mixed) outage "${nodes[0]}.mount" "${nodes[3]}.server" ;;
    exfat) outage "${nodes[1]}.mount" ;;
    *)
        outage "${nodes[0]}.server"
        [ -n "$quick" ] || outage "${nodes[1]}.mount"
        ;;
    esac
    secfs unmount volume
}

if [ -z "${SECFS_SANDBOX:-}" ]; then
    [ $# -gt 0 ] || set -- rclone s3fs cached sshfs exfat mixed
    prepare "$@"
    program=${SECFS:-$(build_secfs dev)}
    make_scratch
    sandboxed scripts/test-backends.sh "$(realpath "$program")" "$tools" "${SECFS_QUICK:-}" "$@"
else
    install -D "$1" "$SECFS_SANDBOX/bin/secfs"
    PATH=$SECFS_SANDBOX/bin:$PATH tools=$2 quick=$3
    shift 3
    enter_sandbox
    if uses_s3 "$@"; then start_s3; fi
    if uses_ssh "$@"; then install_sshd "$tools/sshd"; fi
    run_cases run_case "$@"
fi
