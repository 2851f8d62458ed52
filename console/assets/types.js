// The parts of the API's JSON that the console reads. `src/api` defines them and says what they mean.

/**
 * @typedef {object} Summary Everything in the reply to a statement but its columns and rows.
 * @property {number} [changes]
 * @property {Completeness} [completeness]
 * @property {{owners_asked: number, messages: number, bytes: number, elapsed_ms: number}} [stats]
 * @property {string[]} warnings
 */

/**
 * @typedef {object} Completeness
 * @property {"complete" | "stale" | "partial"} status
 * @property {number} owners
 * @property {MissingOwner[]} missing
 * @property {{name: string, source: string, age_ms: number}[]} stale
 * @property {number | null} estimated_share
 * @property {{hour: number, day: number, week: number} | null} forecast
 */

/** @typedef {{last_seen_ms: number | null, expected_back_ms: number | null}} Absence */
/** @typedef {Absence & {name: string, reason: string, estimated_rows: number | null}} MissingOwner */
/** @typedef {{user: string | null, running: Running[]}} Activity */

/**
 * @typedef {object} Running
 * @property {number} id
 * @property {string} kind
 * @property {string} state
 * @property {string} asker
 * @property {string | null} user
 * @property {string | null} sql
 * @property {string[]} tables
 * @property {number} elapsed_ms
 * @property {number} processor_ms
 * @property {number} rows
 */

/** @typedef {{peers: Owner[]}} Peers */
/** @typedef {Absence & Connection & Member} Owner */
/** @typedef {{transport: string | null, relay: string | null, round_trip_ms: number | null}} Connection */

/**
 * @typedef {object} Member
 * @property {string} role
 * @property {string[]} groups
 * @property {string} name
 * @property {string} id
 * @property {string} address
 * @property {boolean} online
 * @property {boolean} dialable
 * @property {string | null} version
 */

/**
 * @typedef {object} Access
 * @property {boolean} dialable
 * @property {string[]} relays
 * @property {boolean} offers_relay
 * @property {string[]} relays_for
 * @property {number} relayed_bytes
 */

/**
 * @typedef {object} Status
 * @property {string} name
 * @property {string} id
 * @property {Access} access
 * @property {Table[]} tables
 * @property {{table: string, column: string, cell_rates: number[], busiest: Range[]}[]} distributions
 * @property {string[]} warnings
 */

/** @typedef {{name: string, columns: {name: string, type: string}[]}} Relation */
/** @typedef {Relation & {owners: number}} Table */
/** @typedef {{views: Relation[]}} Schema */
/** @typedef {{from: string | null, below: string | null}} Range */

/** @typedef {{kind: "baton" | "can", peers: Peer[]}} Overlay */
/** @typedef {[number, number]} Point */

/**
 * @typedef {object} Peer
 * @property {string} name
 * @property {boolean} online
 * @property {{from: number, to: number} | null} keys
 * @property {{level: number, number: number} | null} node
 * @property {Point[][]} zones
 */

/** @typedef {{indexes: Index[], warnings: string[]}} Indexes */

/**
 * @typedef {object} Index
 * @property {string} table
 * @property {string} column
 * @property {string} policy
 * @property {boolean} usable
 * @property {number} cells
 * @property {number[]} hot
 * @property {Range[]} hot_ranges
 * @property {number} tuple_entries
 * @property {number} bytes
 * @property {number | null} hit_share
 */

/**
 * @typedef {object} Balance
 * @property {string} policy
 * @property {number} average_level
 * @property {number | null} fairness
 * @property {Host[]} hosts
 * @property {Move[]} plan
 * @property {Move[]} recent
 * @property {string[]} warnings
 */

/** @typedef {{name: string, load: number, level: number, class: string, cells: number}} Host */

/**
 * @typedef {object} Move
 * @property {string} table
 * @property {string} column
 * @property {number} cell
 * @property {Range} values
 * @property {string} from
 * @property {string} to
 * @property {number} load
 * @property {string} cause
 * @property {number | null} age_ms
 */

/** @typedef {{views: View[], virtual_views: VirtualView[], warnings: string[]}} Views */
/** @typedef {{name: string, sql: string, problems: string[]}} VirtualView */

/**
 * @typedef {object} View
 * @property {string} name
 * @property {"replicated" | "central"} mode
 * @property {string} sql
 * @property {number} copies
 * @property {string | null} store
 * @property {{current: boolean, error: string | null} | null} postgres
 * @property {number} owners
 * @property {number} owners_copied
 * @property {number} rows
 * @property {number} backlog
 * @property {number} bytes_sent
 * @property {number | null} availability
 * @property {string[]} problems
 */

/**
 * @typedef {object} Estimate
 * @property {boolean | null} feasible
 * @property {string[]} obstacles
 * @property {number} starts_at
 * @property {number} step_s
 * @property {ModeEstimate | null} central
 * @property {ModeEstimate | null} replicated
 * @property {string[]} warnings
 */

/** @typedef {{bandwidth: Series, availability: Series | null, history_bytes: number}} ModeEstimate */
/** @typedef {{mean: number, p5: number, p95: number, peak: number, week: number[]}} Series */

export {};
