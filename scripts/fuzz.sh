#!/usr/bin/env bash
# Installs cargo-fuzz, and runs each fuzz target under a cap of 512 MiB.
#
#   scripts/fuzz.sh [SECONDS [TARGET...]]
#
# The default is 600 seconds for each target in fuzz/fuzz_targets. A finding lands in fuzz/artifacts.
set -euo pipefail
# shellcheck source=scripts/install.sh
source "$(dirname "$0")/install.sh"

need_basics
have cargo-fuzz || cargo install --locked --root "$tools" cargo-fuzz

seconds=${1:-600} targets=("${@:2}")
[ ${#targets[@]} -gt 0 ] || mapfile -t targets < <(cargo fuzz list)
# The targets are fuzzed with the versions of the dependencies that secfs is built with.
[ -e fuzz/Cargo.lock ] || cp Cargo.lock fuzz/
for target in "${targets[@]}"; do
    # The parsers are safe Rust, and a sanitizer would need a nightly compiler.
    cargo fuzz run --dev --sanitizer none "$target" -- -max_total_time="$seconds" \
        -rss_limit_mb=512 -malloc_limit_mb=512 -timeout=20 -max_len=512 -print_final_stats=1
done
