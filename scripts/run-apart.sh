#!/usr/bin/env bash
# Runs a test program with a table of mounts of its own. Needs root.
#
# A test that makes a namespace gets copies of all mounts that it sees, and a copy keeps a daemon or
# a disk in use. This way, no suite does that to another.
set -euo pipefail
# shellcheck source=scripts/sandbox.sh
source "$(dirname "$0")/sandbox.sh"

if [ "$1" != --inside ]; then
    exec unshare --mount --propagation slave scripts/run-apart.sh --inside "$@"
fi
detach_fuse_mounts
# What an interrupted test leaves mounted in here, no one could unmount from outside.
trap detach_fuse_mounts EXIT
"${@:2}"
