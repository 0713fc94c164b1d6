#!/usr/bin/env bash
# Installs what the tests need, then runs them all. Arguments go to `cargo test`.
# SECFS_FULL=1 runs them at full size.
set -euo pipefail
# shellcheck source=scripts/install.sh
source "$(dirname "$0")/install.sh"

need_tools() {
    need_packages acl attr bindfs btrfs-progs curl e2fsprogs fio git iproute2 jq libacl1-dev \
        libcap2-bin libfaketime openssl procps rclone rsync socat sqlite3 systemd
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

need_basics
# Installing leaves a core free. Without arguments, or with these, everything gets built anyway.
if [[ $* == @(|--no-run) ]]; then cargo test --locked --all-features --no-run & fi
need_tools
wait

# Some tests mount a tmpfs or act as other users. They run as root, but the build does not.
if [ "$(id -u)" -ne 0 ]; then
    have sudo || fail "some tests need root, and sudo is not installed. Run this script as root."
    echo "Some tests need root: the test programs will run through sudo." >&2
    host=$(rustc -vV | sed -n 's/^host: //p' | tr 'a-z.-' 'A-Z__')
    export SECFS_TEST_PATH=$PATH RUSTUP_HOME=${RUSTUP_HOME:-$HOME/.rustup}
    export "CARGO_TARGET_${host}_RUNNER=scripts/run-as-root.sh"
fi

# At their usual size, the tests spend half their time waiting for slow nodes.
if [ "${SECFS_FULL:-}" != 1 ] && [ "$(nproc)" -lt 4 ]; then
    export RUST_TEST_THREADS=${RUST_TEST_THREADS:-4}
fi

run_tests() {
    cargo test --locked --all-features --no-fail-fast "$@"
}

if [ $# -gt 0 ]; then
    run_tests "$@"
    exit
fi

# One test only waits for a minute, so it does that beside the others.
waiting=an_idle_mount_logs_a_loss
run_tests --no-run
run_tests --test disks "$waiting" &
status=0
run_tests -- --skip "$waiting" || status=$?
wait $! || status=$?
[ "$status" -eq 0 ] || exit "$status"

if [ "${SECFS_FULL:-}" = 1 ]; then
    scripts/test-backends.sh
    scripts/test-packages.sh
else
    # `cargo build` would build the program anew, without the features that only tests turn on.
    SECFS=$(run_tests --quiet --no-run --message-format json |
        jq -r 'select(.target.kind == ["bin"] and .profile.test == false) | .executable')
    export SECFS
    SECFS_QUICK=1 scripts/test-backends.sh rclone sshfs
    scripts/test-packages.sh deb
fi
