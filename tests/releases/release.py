#!/usr/bin/env python3
"""Records what a release of trawl stores and offers, and checks that a later one still offers it.

Both run three peers on loopback. docs/internals/state.md says how a release is recorded.
"""

import argparse
import json
import os
import re
import sqlite3
import subprocess
import sys
import tempfile
import time
import urllib.error
import urllib.request
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from pathlib import Path

PATIENCE_S = 60
ORDERS = "CREATE TABLE orders(id INTEGER, item TEXT COLLATE NOCASE, price REAL); INSERT INTO orders VALUES"
# Prices are powers of two, so that a sum shows which rows were counted.
OWNERS = {
    "hub": f"{ORDERS} (1, 'Tea', 0.5), (2, 'jam', 2), (3, 'tea', 4)",
    "depot": "CREATE TABLE ledger(no, label, cents); INSERT INTO ledger VALUES (10, 'Jam', 800), (11, 'rye', 1600)",
    "kiosk": f"{ORDERS} (20, 'TEA', 32), (21, 'rye', 64)",
}
MAPPING = {"table": "ledger", "as": "orders", "columns": {"id": "no", "item": "label", "price": "cents / 100.0"}}
COPIED = "SELECT sum(price) FROM orders WHERE price > 1"
# One for each way of finishing a query. tests/daemon/upgrade.rs has their answers.
FOLLOWED = [
    "SELECT lower(item), count(*), sum(price), avg(id), max(price) FROM orders GROUP BY item ORDER BY 1",
    "SELECT id FROM orders WHERE price > 1 ORDER BY price DESC LIMIT 3",
    "SELECT lower(item), sum(price) FROM orders GROUP BY ROLLUP (lower(item)) ORDER BY 2",
    "SELECT count(*) FROM orders a JOIN orders b ON a.item = b.item AND a.id < b.id",
]
CAPS = {"copies": 2, "bandwidth_cap": 100_000, "inbound_cap": 100_000}
# Every route, with every field that it takes. They run in this order, while kiosk is offline.
REQUESTS: list[tuple[str, object]] = [
    ("GET /", None),
    ("GET /healthz", None),
    ("GET /metrics", None),
    ("POST /v1/console", {}),
    ("POST /console/session", {"code": "wrong"}),
    ("POST /v1/query", {"sql": COPIED}),
    ("POST /v1/query", {"sql": "SELECT *, ? FROM orders", "params": [1], "fresh": True, "timeout_ms": 60_000, "id": "q"}),
    ("POST /v1/query", {"sql": "SELECT x'00'"}),
    ("POST /v1/query", {"sql": FOLLOWED[2]}),
    ("POST /v1/query", {"sql": "SELECT nothing_like_it FROM orders"}),
    ("POST /v1/import?table=notes&id=i&delimiter=,&quotes=csv&encoding=utf-8&decimal=point&dates=dmy&header=1", "a,b\n1,2\n"),
    ("POST /v1/query", {"sql": "DELETE FROM notes WHERE a = 0 RETURNING b"}),
    ("GET /v1/running/none", None),
    ("DELETE /v1/running/none", None),
    ("GET /v1/status", None),
    ("GET /v1/peers", None),
    ("GET /v1/overlay", None),
    ("GET /v1/invite", None),
    ("GET /v1/route?from=0&to=1", None),
    ("GET /v1/balance", None),
    ("POST /v1/balance", {"policy": "ddmc", "tolerance": 0.1, "damping": 0.5, "now": False}),
    ("GET /v1/indexes", None),
    ("POST /v1/indexes", {"table": "orders", "column": "id", "include": ["price"], "policy": "range"}),
    ("POST /v1/indexes/drop", {"table": "orders", "column": "id"}),
    ("POST /v1/indexes/auto", {"automatic": False}),
    ("GET /v1/views", None),
    ("POST /v1/views", {"name": "v", "mode": "replicated", "sql": "SELECT id FROM orders", "copies": 1, "to": None}),
    ("POST /v1/views", {"name": "w", "mode": "virtual", "sql": "SELECT count(*) AS n FROM orders"}),
    ("POST /v1/views/drop", {"name": "v"}),
    ("POST /v1/views/estimate", {"central": ["SELECT id FROM orders"], "replicated": [], "alone": True, "caps": CAPS}),
    ("POST /v1/views/advise", {"queries": ["SELECT * FROM orders"], "max_views": 1, "caps": CAPS}),
    ("POST /v1/follows", {"sql": "SELECT ? FROM orders", "params": [1], "timeout_ms": 60_000, "expires_ms": 600_000}),
    ("GET /v1/follows", None),
    ("GET /v1/follows/1?after=0", None),
    ("GET /v1/follows/1/answer", None),
    ("DELETE /v1/follows/1", None),
    ("POST /v1/unshare", {"table": "orders"}),
    ("POST /v1/share/suggest", {"table": "notes", "as": "orders", "columns": {"id": "a"}}),
    ("POST /v1/share", {"table": "notes", "as": "orders", "columns": {"id": "a"}}),
    ("POST /v1/keys/suggest", {}),
    ("POST /v1/keys", {"columns": ["orders.id"]}),
    ("GET /v1/keys", None),
    ("POST /v1/tables/owners", {"table": "orders", "owners": ["hub", "depot", "kiosk"], "all": False}),
    ("GET /v1/schema", None),
    ("POST /v1/keys/drop", {"column": "orders.id"}),
    ("POST /v1/forget", {"name": "kiosk", "force": True}),
    ("POST /v1/leave", {"force": True}),
]
SIMULATIONS = ["balance --duration=10s", "churn --duration=10s", "cube --rows=100", "routing", "sampling", "views"]
SIMULATIONS += ["index --duration=10s --warm-up=10s --rows=10"]
# What these hold depends on time and chance. tests/daemon/library.rs pins their fields.
VARYING = {"estimates", "distributions", "summaries", "links", "set", "holders", "keys", "node", "hosts"}
VARYING |= {"hot_ranges", "forecast", "central", "replicated", "estimate", "plan", "recent"}


def eventually(what: str, holds: Callable[[], object]) -> None:
    deadline = time.monotonic() + PATIENCE_S
    while not holds():
        if time.monotonic() > deadline:
            sys.exit(f"it never happened that {what}")
        time.sleep(0.1)


def run(binary: Path, *words: str | Path) -> subprocess.CompletedProcess[str]:
    return subprocess.run([binary, *words], capture_output=True, text=True, timeout=PATIENCE_S)


class Peer:
    def __init__(self, binary: Path, folder: Path, *flags: str) -> None:
        self.folder = folder
        folder.mkdir()
        # In the default place, so that the settings hold no path.
        with closing(sqlite3.connect(folder / "data.db")) as database:
            database.executescript(OWNERS[folder.name])
        ports = [f"--{flag}=127.0.0.1:0" for flag in ("listen", "http", "pg")]
        self.process = subprocess.Popen([binary, "serve", "--dir", folder, "--name", folder.name, "--log=error", *ports, *flags])

    def await_ready(self) -> None:
        eventually(f"{self.folder.name} was ready", (self.folder / "endpoint.json").exists)
        self.endpoint = json.loads((self.folder / "endpoint.json").read_text())

    def close(self) -> None:
        self.process.terminate()
        self.process.wait(PATIENCE_S)

    def send(self, route: str, body: object = None) -> tuple[int, str]:
        method, path = route.split()
        data = None if body is None else (body if isinstance(body, str) else json.dumps(body)).encode()
        headers = {"Authorization": f"Bearer {self.endpoint['token']}"}
        request = urllib.request.Request(f"http://{self.endpoint['http']}{path}", data, headers, method=method)
        try:
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=2 * PATIENCE_S) as reply:
                return reply.status, reply.read().decode()
        except urllib.error.HTTPError as failure:
            return failure.code, failure.read().decode()

    def expect(self, route: str, body: object = None) -> str:
        status, text = self.send(route, body)
        if status != 200:
            sys.exit(f"{route} gave {status}: {text}")
        return text


def start_network(binary: Path, root: Path, stack: ExitStack) -> tuple[Peer, str]:
    """Returns hub and the ticket. By then kiosk has stopped, and copies of its rows are whole."""

    def start(name: str, *flags: str) -> Peer:
        peer = stack.enter_context(closing(Peer(binary, root / name, *flags)))
        peer.await_ready()
        return peer

    hub = start("hub", "--share=orders")
    ticket: str = json.loads(hub.expect("GET /v1/invite"))["ticket"]
    start("depot", "--join", ticket).expect("POST /v1/share", MAPPING)
    kiosk = start("kiosk", "--share=orders", "--join", ticket)
    eventually("all shared orders", lambda: json.loads(hub.expect("GET /v1/schema"))["tables"][0]["owners"] == 3)
    hub.expect("POST /v1/indexes", {"table": "orders", "column": "price", "include": ["id"], "policy": "full"})
    hub.expect("POST /v1/views", {"name": "dear", "mode": "replicated", "sql": "SELECT id, price FROM orders WHERE price > 1"})
    hub.expect("POST /v1/views", {"name": "items", "mode": "central", "sql": "SELECT id, item FROM orders"})

    def is_copied() -> bool:
        views = json.loads(hub.expect("GET /v1/views"))["views"]
        return all(view["materialization"] == "full" and view["backlog"] == 0 for view in views)

    eventually("the views were copied", is_copied)
    kiosk.close()
    eventually("a copy was used", lambda: json.loads(hub.expect("POST /v1/query", {"sql": COPIED}))["completeness"]["status"] == "stale")
    return hub, ticket


def commands(binary: Path, *command: str) -> Iterator[str]:
    """Each command, and each of its flags with its variable and the values that it lists."""
    name, text = " ".join(["trawl", *command]), run(binary, *command, "-h").stdout
    yield name
    for entry in re.split(r"\n(?= {2,6}[-<\[])", text)[1:]:
        entry = " ".join(entry.split())
        spelling = re.match(r"(?:(-\w), )?(--[\w-]+)", entry)
        flags = [flag for flag in spelling.groups() if flag] if spelling else ["ARGUMENT"]
        details = re.findall(r"\[env: (\w+)", entry)
        details += [value for values in re.findall(r"\[possible values: (.*?)\]", entry) for value in values.split(", ")]
        yield from (f"{name} {flag}" for flag in flags if spelling)
        yield from (f"{name} {flags[-1]} {detail}" for detail in details)
    listed = re.search(r"^Commands:\n(.*?)\n\n", text, re.M | re.S)
    for word in re.findall(r"^  (\w\S*)", listed[1] if listed else "", re.M):
        if word != "help":
            yield from commands(binary, *command, word)


def config_keys(binary: Path, root: Path) -> Iterator[str]:
    (root / "wrong.toml").write_text("no_such_key = 1")
    refusal = run(binary, "serve", "--dir", root / "unused", "--config", root / "wrong.toml").stderr
    return (f"trawl.toml {key}" for key in re.findall(r"`(\w+)`", refusal.partition("expected")[2]))


def fields(value: object, path: str = "") -> Iterator[str]:
    if isinstance(value, list):
        for item in value:
            yield from fields(item, f"{path}[]")
    elif isinstance(value, dict):
        for key, item in value.items():
            yield f"{path}.{key}"
            if key not in VARYING:
                yield from fields(item, f"{path}.{key}")


def routes(hub: Peer) -> Iterator[str]:
    yield from (f"endpoint.json {field}" for field in fields(hub.endpoint))
    for route, body in REQUESTS:
        status, text = hub.send(route, body)
        name = f"{route.partition('?')[0]} {status}"
        yield name
        if route == "GET /metrics":
            yield from (f"{name} {metric}" for metric in re.findall(r"^# TYPE (.*)", text, re.M))
            yield from (f"{name} {series}" for series in re.findall(r"^(\w+_total\{.*\})", text, re.M))
        elif text.startswith("{"):
            yield from (f"{name} {field}" for field in fields(json.loads(text)))
            if "no such route" in text:
                sys.exit(f"{route} is not offered")


def reports(binary: Path, root: Path) -> Iterator[str]:
    """The JSON of commands that need no peer, and so have no route."""
    (root / "queries.hgr").write_text("2 4\n1 2\n3 4\n")
    runs = {f"sim {line.split()[0]}": [*line.split()[1:], "--peers=4"] for line in SIMULATIONS}
    runs["decluster"] = [str(root / "queries.hgr"), "--parts=2"]
    for command, arguments in runs.items():
        done = run(binary, *command.split(), *arguments, "--format=json")
        if not done.stdout:
            sys.exit(f"trawl {command} failed: {done.stderr}")
        yield from (f"trawl {command} prints {field}" for field in fields(json.loads(done.stdout)))


def interface(binary: Path) -> set[str]:
    with tempfile.TemporaryDirectory() as name, ExitStack() as stack:
        root = Path(name)
        hub, _ = start_network(binary, root, stack)
        offered = {*routes(hub), *commands(binary), *config_keys(binary, root), *reports(binary, root)}
    return offered


def record(binary: Path, release: Path) -> None:
    release.mkdir()
    with tempfile.TemporaryDirectory() as name:
        root = Path(name)
        with ExitStack() as stack:
            hub, ticket = start_network(binary, root, stack)
            for sql in FOLLOWED:
                hub.expect("POST /v1/follows", {"sql": sql})
        for file in root.rglob("*.db"):
            copy = release / file.relative_to(root)
            copy.parent.mkdir(parents=True, exist_ok=True)
            with closing(sqlite3.connect(file)) as stored:
                stored.execute("PRAGMA wal_checkpoint(TRUNCATE)")
            copy.write_bytes(file.read_bytes())
            if name.encode() in copy.read_bytes():
                sys.exit(f"{copy} holds a path of this machine")
    (release / "ticket.txt").write_text(f"{ticket}\n")
    (release / "interface.txt").write_text("".join(f"{line}\n" for line in sorted(interface(binary))))


def check(binary: Path, releases: list[Path]) -> None:
    released = {line for release in releases for line in (release / "interface.txt").read_text().splitlines()}
    if lacking := released - interface(binary):
        sys.exit("\n".join(["released, but no longer offered:", *sorted(lacking)]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path)
    actions = parser.add_mutually_exclusive_group(required=True)
    actions.add_argument("--record", type=Path, metavar="FOLDER", help="make this folder for the binary's release")
    actions.add_argument("--check", type=Path, metavar="FOLDER", nargs="+", help="fail if the binary lacks what these offered")
    options = parser.parse_args()
    for variable in [name for name in os.environ if name.startswith("TRAWL_")]:
        del os.environ[variable]
    if options.record:
        record(options.binary.resolve(), options.record)
    else:
        check(options.binary.resolve(), options.check)


if __name__ == "__main__":
    main()
