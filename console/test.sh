#!/bin/sh
# Tests the console in headless Chromium. docs/reference/console.md lists the settings.
set -eu

fail() {
    echo "console/test.sh: $1" >&2
    exit 1
}

here=$(cd "$(dirname "$0")" && pwd)
command -v node >/dev/null || fail "the tests need Node.js 20 or later, and node is not on PATH"
command -v npm >/dev/null || fail "the tests need npm, and it is not on PATH"

CHROMIUM=$(command -v "${CHROMIUM:-chromium}" || command -v "${CHROMIUM:-chromium-browser}") ||
    fail "the tests need Chromium: install it (Debian's package is chromium), or set CHROMIUM to its path"
TRAWL=$(realpath -m "${TRAWL:-$here/../target/debug/trawl}")
[ -x "$TRAWL" ] || fail "there is no $TRAWL: run cargo build, or set TRAWL to the binary's path"
[ -z "${CONSOLE_ASSETS:-}" ] || CONSOLE_ASSETS=$(realpath "$CONSOLE_ASSETS")
export CHROMIUM TRAWL CONSOLE_ASSETS

cd "$here"
[ -d node_modules ] || npm ci --no-audit --no-fund
[ $# -gt 0 ] || set -- tests/*.test.mjs
# Only two files at a time, since each starts a browser and five peers of its own.
exec node --test --test-concurrency=2 --test-reporter=spec "$@"
