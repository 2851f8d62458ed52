// What the API would say of a network that is too large, and too old, to start in a test.

const list = (length, make) => Array.from({ length }, (_, at) => make(at));
const bell = (x) => Math.exp(-x * x);
const HOUR_MS = 3_600_000;

/** `size` peers, of which the last `offline` are away. */
export function network({ kind = "baton", size = 256, offline = 12, name = (at) => `p${at}` } = {}) {
  const live = size - offline;
  const places = kind === "baton" ? list(live, treePlace) : zonePlaces(live);
  const peers = list(size, (at) => ({
    name: name(at), online: at < live, keys: null, node: null, zones: [], ...places[at],
  }));
  const owners = list(size, (at) => ({
    name: name(at), id: `${at}`, address: `${name(at)}:7400`, online: at < live, dialable: at === 1,
    role: "member", groups: [name("-group")],
    version: name("-version"), transport: null, relay: null, round_trip_ms: null,
    ...at < live && { relay: name(1), round_trip_ms: 104.25, last_seen_ms: null, expected_back_ms: null },
    ...at >= live && { last_seen_ms: 3 * HOUR_MS, expected_back_ms: 11 * HOUR_MS },
  }));
  const [table, column] = [name("-table"), name("-column")];
  const rates = list(256, (cell) => 40 * bell((cell - 108) / 9) + 6 * bell((cell - 205) / 5));
  const values = { from: "100000", below: `'${name("-value")}'` };
  return {
    "/v1/activity": {
      user: null,
      running: list(Math.min(size, 16), (id) => ({
        id, kind: "scan", state: "running", asker: name(id), user: null, sql: `SELECT ${column} FROM ${table}`,
        tables: [table], elapsed_ms: 8200, processor_ms: 7900, rows: 24_000,
      })),
    },
    "/v1/overlay": { kind, peers },
    "/v1/peers": { peers: owners },
    "/v1/status": {
      name: name(0),
      id: "0",
      access: { dialable: false, relays: [name(1)], offers_relay: false, relays_for: [], relayed_bytes: 0 },
      tables: [{ name: table, owners: size, columns: [{ name: column, type: "REAL" }] }],
      distributions: [{ table, column, cell_rates: rates, busiest: [values] }],
      warnings: [],
    },
    "/v1/indexes": {
      indexes: [{
        table, column, policy: "adaptive", usable: true, cells: 256, hot: list(21, (at) => 98 + at),
        hot_ranges: [values], tuple_entries: 123_456, bytes: 3_400_000, hit_share: 0.84,
      }],
      warnings: [],
    },
    "/v1/balance": {
      policy: "ddmd",
      average_level: 0.3,
      fairness: 0.87,
      hosts: list(live, (at) => host(name(at), 0.75 * Math.exp((-2.2 * at) / live))),
      plan: [],
      recent: list(4, (at) => ({
        table, column, cell: 100 + at, values, from: name(0), to: name(at + 1), load: 310, cause: "migration",
        age_ms: 20_000 * (at + 1),
      })),
      warnings: [],
    },
    "/v1/views": {
      views: [{
        name: name("-view"), mode: "replicated", sql: `SELECT ${column} FROM ${table}`, copies: 3,
        store: null, postgres: null, owners: size, owners_copied: size - 2, rows: 1_500_000, backlog: 120,
        bytes_sent: 9e7, availability: 0.994, problems: [],
      }],
      virtual_views: [],
      warnings: [],
    },
    "/v1/views/estimate": estimate(),
  };
}

/** The body of a partial answer, laid out in lines as the peer does it. */
export function partialReply(missing, owners) {
  const completeness = {
    status: "partial",
    owners,
    missing: missing.map((owner) => ({ ...owner, reason: "offline", estimated_rows: 5800 })),
    stale: [],
    estimated_share: 0.998,
    forecast: { hour: 0.998, day: 1, week: 1 },
  };
  return `{"columns":["n"],"rows":[\n[1]\n],${JSON.stringify({ completeness, warnings: [] }).slice(1)}\n`;
}

function treePlace(at) {
  const level = Math.floor(Math.log2(at + 1));
  const number = at + 1 - 2 ** level;
  const from = (number + 0.5) / 2 ** level;
  return { node: { level, number }, keys: { from, to: from + 0.001 } };
}

/** Splits the largest zone from its right angle, which is its first corner, until there are enough. */
function zonePlaces(count) {
  const places = [{ zones: [[[0, 1], [0, 0], [1, 1]]], keys: { from: 0, to: 1 } }];
  while (places.length < count) {
    const { zones: [[corner, a, b]], keys: { from, to } } = places.shift();
    const [foot, half] = [[(a[0] + b[0]) / 2, (a[1] + b[1]) / 2], (from + to) / 2];
    places.push(
      { zones: [[foot, a, corner]], keys: { from, to: half } },
      { zones: [[foot, corner, b]], keys: { from: half, to } },
    );
  }
  return places;
}

function host(name, level) {
  const kind = level > 0.45 ? "heavy" : "normal";
  return { name, level, load: level * 20_000, class: level < 0.2 ? "light" : kind, cells: 2 };
}

function estimate() {
  const daylight = list(2016, (step) =>
    Math.max(0, Math.sin((step / 288) * 2 * Math.PI)) * (step < 1440 ? 1 : 0.2));
  const series = (week) => {
    const sorted = week.toSorted((a, b) => a - b);
    const mean = week.reduce((sum, value) => sum + value) / week.length;
    return { mean, p5: sorted[100], p95: sorted[1914], peak: sorted[2015], week };
  };
  return {
    feasible: true,
    obstacles: [],
    starts_at: 1_740_981_600,
    step_s: 300,
    central: null,
    replicated: {
      bandwidth: series(daylight.map((light) => 9000 + 150_000 * light)),
      availability: series(daylight.map((light) => 0.9 + 0.09 * light)),
      history_bytes: 81_000_000,
    },
    warnings: [],
  };
}
