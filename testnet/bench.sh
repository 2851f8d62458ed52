#!/usr/bin/env bash
# Builds trawl and runs its benchmark. It needs Debian's postgresql package, and fetches DuckDB's shell with pip.
# Arguments go to `trawl bench`, as in: testnet/bench.sh --peers 256, or testnet/bench.sh --tpch
set -euo pipefail
cd "$(dirname "$0")/.."

cargo build --release --locked --package trawl
target="$(realpath "${CARGO_TARGET_DIR:-target}")"
if ! duckdb="$(command -v duckdb)"; then
  duckdb="$target/duckdb/bin/duckdb"
  [[ -x "$duckdb" ]] || { python3 -m venv "$target/duckdb" && "$target/duckdb/bin/pip" install --quiet duckdb-cli; }
fi
exec "$target/release/trawl" --dir "$target/bench" bench --duckdb "$duckdb" "$@"
