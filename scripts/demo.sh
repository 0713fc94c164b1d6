#!/usr/bin/env bash
# Installs what secfs needs, builds it, and runs `secfs demo`.
set -euo pipefail
# shellcheck source=scripts/install.sh
source "$(dirname "$0")/install.sh"

need_basics
exec cargo run --locked --release --bin secfs -- demo
