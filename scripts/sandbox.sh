# shellcheck shell=bash
# Sourced by the tests that need servers, mounts or a system of their own.

# shellcheck source=scripts/install.sh
source "$(dirname "${BASH_SOURCE[0]}")/install.sh"

make_scratch() {
    scratch=$(mktemp -d -t secfs-sandbox-XXXXXX)
    chmod 755 "$scratch"
    trap 'as_root rm -rf --one-file-system "$scratch"' EXIT
}

# sandboxed SCRIPT ARGUMENT...
# Runs the script as root, with $scratch for its files, in namespaces of its own. Its only network
# is a private loopback, and its processes and mounts end with it, however it ends.
sandboxed() {
    as_root unshare --mount --net --pid --fork --kill-child --mount-proc \
        env -i "PATH=$PATH" "HOME=$scratch" LC_ALL=C.UTF-8 "SECFS_SANDBOX=$scratch" bash "$@"
}

# What the script does first, once it is inside.
enter_sandbox() {
    scratch=$SECFS_SANDBOX
    cd "$scratch" || exit
    ip link set lo up
    detach_fuse_mounts
}

# In a new namespace, our copies of the machine's FUSE mounts would keep their daemons from ending.
# The package's helper for umount must not hear of it, or it would unmount the originals.
detach_fuse_mounts() {
    findmnt --list --noheadings --output TARGET --types fuse,fuse.secfs | tac |
        xargs --no-run-if-empty --delimiter '\n' \
            umount --lazy --no-canonicalize --internal-only 2>/dev/null || true
}

# wait_until WHAT COMMAND...
wait_until() {
    local what=$1 end=$((SECONDS + 120))
    shift
    until "$@" >/dev/null 2>&1; do
        [ $SECONDS -lt $end ] || fail "gave up waiting until $what"
        sleep 0.2
    done
}

# expect_text TEXT FILE
expect_text() {
    grep -qF -- "$1" "$2" || fail "no '$1' in: $(cat "$2")"
}

# run_cases FUNCTION CASE...: runs each in a shell of its own, which stops at its first error.
run_cases() {
    local function=$1 name start outcome passed=0 failed=0
    shift
    for name in "$@"; do
        start=$SECONDS
        set +e
        (set -e; "$function" "$name")
        outcome=$?
        set -e
        if [ $outcome -eq 0 ]; then
            echo "$name: ok in $((SECONDS - start)) s"
            passed=$((passed + 1))
        else
            echo "$name: FAILED"
            failed=$((failed + 1))
        fi
    done
    echo "$passed passed, $failed failed"
    [ $failed -eq 0 ]
}
