#!/usr/bin/env bash
# Installs the peers and runs every benchmark. With arguments, only the one of mounts runs, and
# gets them: `scripts/bench.sh tmpfs --chart speed.svg`.
# Run it as root on a quiet machine with 16 GiB of free memory, 8 GiB free in /dev/shm and 35 GiB on the disk.
set -euo pipefail
# shellcheck source=scripts/install.sh
source "$(dirname "$0")/install.sh"

need_basics
need_packages bindfs e2fsprogs gocryptfs libgfshare-bin libisal-dev securefs sqlite3
need_packages curl rclone
need_sshd
need_stores

bench() {
    cargo bench --quiet --locked --features internals --bench "$@"
}

if [ $# -gt 0 ]; then
    bench mounts -- "$@"
else
    bench kernel
    bench mounts -- --chart docs/speed.svg
    bench metadata
    bench growth
fi
