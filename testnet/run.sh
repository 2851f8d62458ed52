#!/usr/bin/env bash
# Builds trawl, starts 16 peers that hold TPC-H's orders, line items and customers, and runs a join across them.
# Arguments go to `trawl testnet up`, as in: testnet/run.sh --peers 64
set -euo pipefail
cd "$(dirname "$0")/.."

command -v cargo >/dev/null || { echo "trawl is built with Rust: install it from https://rustup.rs" >&2; exit 1; }
cargo build --profile quick --locked --package trawl

readonly target="${CARGO_TARGET_DIR:-target}"
trawl() { "$target/quick/trawl" --dir "$target/demo" "$@"; }

trawl testnet down
hints="$(trawl testnet up "$@")"
readonly sql="SELECT o_orderpriority AS priority, count(*) AS items, round(sum(l_extendedprice)) AS revenue
FROM orders JOIN lineitem ON l_orderkey = o_orderkey
WHERE o_orderdate BETWEEN '1995-01-01' AND '1995-03-31' GROUP BY 1"
if [[ " $* " != *" --csv"* ]]; then
  printf '\n%s\n\n' "$sql"
  trawl query "$sql"
fi
printf '\nThe peers are still running. %s\n' "$hints"
