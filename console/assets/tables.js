// The network's tables and views with their columns, beside the editor. Choosing a name types it.

import { ask } from "./api.js";
import { around, byId, h, isRepeatedClick, patch } from "./dom.js";
import { focusEditor, insert } from "./editor.js";
import { count } from "./format.js";
import { note, warnings } from "./parts.js";

/** @import { Relation, Schema, Status } from "./types.js" */

const tables = byId("tables", HTMLElement);

/** @param {AbortSignal} signal */
export async function refreshTables(signal) {
  /** @type {[Status, Schema]} */
  const [status, { views }] = await Promise.all([ask("/v1/status", signal), ask("/v1/schema", signal)]);
  // `patch` never closes one, and only a new list is opened, so the user's choice stands.
  const isOpen = !tables.querySelector("details") && status.tables.length === 1;
  patch(
    tables,
    h("h2", {}, "Tables"),
    warnings(status.warnings),
    ...status.tables.map((table) => describe(table, "table", count(table.owners, "owner"), isOpen)),
    ...views.map((view) => describe(view, "view", "view", false)),
    status.tables.length === 0 && note("None is shared yet. See ", h("code", {}, "trawl share"), "."),
  );
}

/**
 * @param {Relation} relation
 * @param {string} type
 * @param {string} remark
 * @param {boolean} open
 */
function describe({ name, columns }, type, remark, open) {
  return h(
    "details",
    { open },
    h("summary", {}, h("bdi", {}, name), " ", h("span", { class: "quiet" }, remark)),
    snippet("statement", `SELECT * FROM ${quoted(name)} LIMIT 100`, "SELECT *", ""),
    snippet("table", quoted(name), name, type),
    ...columns.map((column) => snippet("column", quoted(column.name), column.name, column.type.toLowerCase())),
  );
}

/**
 * @param {string} kind
 * @param {string} sql
 * @param {string} label
 * @param {string} type
 */
function snippet(kind, sql, label, type) {
  const attributes = { value: sql, "data-kind": kind };
  return h("button", attributes, h("bdi", {}, label), " ", h("span", { class: "quiet" }, type));
}

/**
 * Always quoted, since any plain word might be a keyword.
 * @param {string} name
 */
const quoted = (name) => `"${name.replaceAll('"', '""')}"`;

tables.addEventListener("click", (event) => {
  const button = around(event, "button");
  if (!(button instanceof HTMLButtonElement)) return;
  if (isRepeatedClick(event)) focusEditor();
  else insert(button.value, button.dataset.kind ?? "");
});
