#!/usr/bin/env bash
# Installs what the tests need, then runs them all. Arguments go to `cargo test`.
# SECFS_FULL=1 runs them at full size.
#
# `scripts/test.sh --quick` runs only those that need no tools, no root and no FUSE.
set -euo pipefail
# shellcheck source=scripts/install.sh
source "$(dirname "$0")/install.sh"

need_tools() {
    need_packages acl attr bindfs btrfs-progs curl e2fsprogs fio git iproute2 jq libacl1-dev \
        libcap2-bin libfaketime openssl procps rclone rsync socat sqlite3 systemd
    # test-backends.sh and test-packages.sh would get these themselves, but two cannot install at once.
    need_packages dpkg-dev man-db sshfs
    # For a 32-bit program.
    if [ "$(uname -m)" = x86_64 ]; then need_packages gcc-multilib; fi
    need_promtool
    need_updatedb
    need_python cryptography
    need_moto
    need_sshd
    need_crate fsx 0.3.2 --debug
    need_crate pjdfstest 0.2.2 --debug
    if [ "${SECFS_FULL:-}" = 1 ]; then need_stores; fi
}

run_tests() {
    cargo test --locked --all-features --no-fail-fast "$@"
}

if [ "$*" = --quick ]; then
    # One unit test mounts.
    run_tests --lib --test structure -- --skip a_panic_answers_eio_and_stops_commits
    run_tests --doc
    exit
fi

need_basics
# Installing leaves a core free. Without arguments, or with these, everything gets built anyway.
if [[ $* == @(|--no-run) ]]; then cargo test --locked --all-features --no-run & fi
need_tools
wait

# Some tests mount a tmpfs or act as other users. They run as root, but the build does not.
runner=()
if [ "$(id -u)" -ne 0 ]; then
    have sudo || fail "some tests need root, and sudo is not installed. Run this script as root."
    echo "Some tests need root: the test programs will run through sudo." >&2
    host=$(rustc -vV | sed -n 's/^host: //p' | tr 'a-z.-' 'A-Z__')
    export SECFS_TEST_PATH=$PATH RUSTUP_HOME=${RUSTUP_HOME:-$HOME/.rustup}
    runner=(scripts/run-as-root.sh)
    export "CARGO_TARGET_${host}_RUNNER=${runner[0]}"
fi

if [ $# -gt 0 ]; then
    # At their usual size, the tests spend half their time waiting for slow nodes.
    if [ "${SECFS_FULL:-}" != 1 ] && [ "$(nproc)" -lt 4 ]; then
        export RUST_TEST_THREADS=${RUST_TEST_THREADS:-4}
    fi
    run_tests "$@"
    exit
fi

# These count which nodes the reads go to, or give a sound node only a second or two. A busy
# processor or disk could upset them, so they run before the others, and only two at a time.
declare -A timed=(
    [faults]='slow::uploads_that_outlast slow::a_node_that_misses ailing::a_write_waits
        ailing::a_hung_node_can_be_replaced programs::a_pause_brings_a_commit'
    [cli]='load::reads_fetch load::a_compact_volume families::a_small_read families::reed_muller_reads
        daemon::unmount_refuses_to_give_up daemon::a_forced_unmount on_change::a_program_that_hangs'
    [remote]='links::a_long_read links::reads_prefer_the_others links::a_commit_costs'
)
# This one only waits for a minute, so it does that beside the others.
waiting=idle::an_idle_mount_logs_a_loss
# The longest start first, so that none is left alone at the end. One that is not named goes first.
order=(remote faults cli posix sshfs disks lib format packages bin structure)

built=$(run_tests --quiet --no-run --message-format json-render-diagnostics)
declare -A programs
while read -r name path; do programs[$name]=$path; done < <(
    jq -r 'select(.executable and .profile.test)
        | "\(if .target.kind == ["test"] then .target.name else .target.kind[0] end) \(.executable)"' <<<"$built"
)
[ -v 'programs[lib]' ] || fail "Cargo has named no test programs."

# suite NAME COMMAND...: prints it for `run_suites`.
suite() {
    local command=("${@:2}")
    printf '%s\0%s\0' "$1" "${command[*]@Q}"
}

# program_suite NAME PROGRAM ARGUMENT...
program_suite() {
    suite "$1" "${runner[@]}" scripts/run-apart.sh "${programs[$2]}" "${@:3}"
}

backend_suite() {
    suite "$1" env SECFS_QUICK=1 scripts/test-backends.sh "$1"
}

timed_suites() {
    local name filters
    for name in $(printf '%s\n' "${!timed[@]}" | sort); do
        read -ra filters <<<"${timed[$name]//$'\n'/ }"
        program_suite "$name-timed" "$name" --test-threads 1 "${filters[@]}"
    done
}

other_suites() {
    local name skipped filters
    for name in "${!programs[@]}"; do
        [[ " ${order[*]} " == *" $name "* ]] || order=("$name" "${order[@]}")
    done
    for name in "${order[@]}"; do
        if [ -v "programs[$name]" ]; then
            skipped=${timed[$name]:-}
            [ "$name" != disks ] || skipped+=" $waiting"
            read -ra filters <<<"${skipped//$'\n'/ }"
            program_suite "$name" "$name" "${filters[@]/#/--skip=}"
        elif [ "${SECFS_FULL:-}" != 1 ]; then
            case $name in
            sshfs) backend_suite "$name" ;;
            packages) suite "$name" scripts/test-packages.sh deb ;;
            esac
        fi
    done
}

# run_suites WIDTH: runs so many at a time. In the background, the shell would have them ignore Ctrl-C.
run_suites() {
    env --default-signal=INT,QUIT \
        xargs --null --max-args 2 --max-procs "$1" scripts/run-suite.sh "$logs"
}

if [ "${SECFS_FULL:-}" = 1 ]; then
    width=1
else
    # At their usual size, the tests spend over half their time waiting. Two cores get six at once.
    width=3
    export RUST_TEST_THREADS=${RUST_TEST_THREADS:-$((($(nproc) + 3) / 2))}
    # `cargo build` would build the program anew, without the features that only tests turn on.
    SECFS=$(jq -r 'select(.target.kind == ["bin"] and .profile.test == false) | .executable' <<<"$built")
    export SECFS
fi

# If sudo wants a password, it asks now, and not for several suites at once.
as_root true
logs=$(mktemp -d -t secfs-logs-XXXXXX)
trap 'rm -r "$logs"' EXIT
echo "A suite's output is printed when it ends. Until then it is in $logs."
program_suite disks-waiting disks "$waiting" | run_suites 1 &
background=($!)
suite doc cargo test --locked --all-features --doc | run_suites 1
if [ "${SECFS_FULL:-}" != 1 ]; then
    backend_suite rclone | run_suites 1 &
    background+=($!)
    # A slower copy has more commits by the timer, which cost the next mount more requests. So the
    # case has the machine until it has counted those. After that it mostly waits.
    while kill -0 $! 2>/dev/null && ! grep -qs 'requests for a cold mount' "$logs/rclone.log"; do
        sleep 0.2
    done
fi
timed_suites | run_suites $((width < 2 ? width : 2))
other_suites | run_suites $width
for process in "${background[@]}"; do wait "$process"; done
[ ! -s "$logs/failed" ] || fail "these suites have failed: $(xargs <"$logs/failed")"

if [ "${SECFS_FULL:-}" = 1 ]; then
    scripts/test-backends.sh
    scripts/test-packages.sh
fi
echo "All suites have passed, in $SECONDS s."
