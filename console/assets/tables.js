// The network's tables and their columns, beside the editor. Choosing a name types it.

import { ask } from "./api.js";
import { around, byId, h, patch } from "./dom.js";
import { count } from "./format.js";
import { note, warnings } from "./parts.js";
import { insert } from "./query.js";

/** @import { Status, Table } from "./types.js" */

const tables = byId("tables", HTMLElement);

/** @param {AbortSignal} signal */
export async function refreshTables(signal) {
  /** @type {Status} */
  const status = await ask("/v1/status", signal);
  // `patch` never closes one, and only a new list is opened, so the user's choice stands.
  const isOpen = !tables.querySelector("details") && status.tables.length === 1;
  patch(
    tables,
    h("h2", {}, "Tables"),
    warnings(status.warnings),
    ...status.tables.map((table) => describe(table, isOpen)),
    status.tables.length === 0 && note("None is shared yet. See ", h("code", {}, "trawl share"), "."),
  );
}

/**
 * @param {Table} table
 * @param {boolean} open
 */
function describe({ name, owners, columns }, open) {
  return h(
    "details",
    { open },
    h("summary", {}, h("bdi", {}, name), " ", h("span", { class: "quiet" }, count(owners, "owner"))),
    snippet(`SELECT * FROM ${quoted(name)} LIMIT 100`, "SELECT *", ""),
    ...columns.map((column) => snippet(quoted(column.name), column.name, column.type.toLowerCase())),
  );
}

/**
 * @param {string} sql
 * @param {string} label
 * @param {string} type
 */
function snippet(sql, label, type) {
  return h("button", { value: sql }, h("bdi", {}, label), " ", h("span", { class: "quiet" }, type));
}

/**
 * Always quoted, since any plain word might be a keyword.
 * @param {string} name
 */
const quoted = (name) => `"${name.replaceAll('"', '""')}"`;

tables.addEventListener("click", (event) => {
  const sql = around(event, "button")?.getAttribute("value");
  if (sql) insert(sql);
});
