#!/usr/bin/env bash
# Installs what the tests need, with apt and npm, and runs them.
# Arguments go to `cargo test`, as in: tests/run.sh --test daemon postgres
set -euo pipefail
cd "$(dirname "$0")/.."

command -v cargo >/dev/null || { echo "trawl is built with Rust: install it from https://rustup.rs" >&2; exit 1; }
# shellcheck source=tests/setup.sh
source tests/setup.sh
install_missing
exec cargo test --locked "$@"
