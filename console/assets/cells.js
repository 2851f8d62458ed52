// A heat map for each index: how often its cells are queried, and which of them are hot.

import { ask } from "./api.js";
import { around, byId, h, patch } from "./dom.js";
import { bytes, percent, range, rough, whole } from "./format.js";
import { facts, nothingYet, warnings } from "./parts.js";

/** @import { Index, Indexes, Range, Status } from "./types.js" */

const NAMED_RANGES = 6;

const panel = byId("cells-panel", HTMLElement);

/** @type {{indexes: Indexes, status: Status} | undefined} */
let latest;
/** @type {Map<string, number>} The cell that is read out, by the key of its index. */
const cursors = new Map();

/** @param {AbortSignal} signal */
export async function refreshCells(signal) {
  latest = { indexes: await ask("/v1/indexes", signal), status: await ask("/v1/status", signal) };
  draw();
}

function draw() {
  if (!latest) return;
  const { indexes, status } = latest;
  patch(
    panel,
    warnings(indexes.warnings),
    ...indexes.indexes.map((index) => card(index, status)),
    indexes.indexes.length === 0 && nothingYet("No indexes", "trawl index add TABLE COLUMN"),
  );
}

/** @param {{table: string, column: string}} index */
const keyOf = ({ table, column }) => JSON.stringify([table, column]);

/**
 * @param {Index} index
 * @param {Status} status
 */
function card(index, status) {
  const distribution = status.distributions.find((other) => keyOf(other) === keyOf(index));
  const rates = Array.from({ length: index.cells }, (_, cell) => distribution?.cell_rates[cell] ?? 0);
  return h(
    "div",
    { class: "card" },
    h("h2", {}, `${index.table}.${index.column}`),
    warnings(index.usable ? [] : ["Not usable yet: some holder has not heard from every live owner."]),
    facts({
      Policy: index.policy,
      "Hot cells": `${index.hot.length} of ${index.cells}`,
      "Queries on hot cells": index.hit_share === null ? "no queries" : percent(index.hit_share),
      "Tuple entries": whole(index.tuple_entries),
      Size: bytes(index.bytes),
    }),
    ...heatMap(index, rates),
    ranges("Hot values", index.hot_ranges),
    ranges("Most queried", distribution?.busiest ?? []),
  );
}

/**
 * @param {string} title
 * @param {Range[]} all
 */
function ranges(title, all) {
  /** @param {Range[]} some */
  const list = (some) => h("ul", {}, ...some.map((values) => h("li", {}, range(values))));
  const rest = all.slice(NAMED_RANGES);
  return h(
    "div",
    { class: "ranges", role: "group", "aria-label": title },
    h("h3", {}, title),
    all.length > 0 ? list(all.slice(0, NAMED_RANGES)) : h("span", { class: "quiet" }, "none"),
    rest.length > 0 && h("details", {}, h("summary", {}, `${rest.length} more`), list(rest)),
  );
}

/**
 * The map is a slider over its cells: one tab stop, whose value a screen reader says.
 * @param {Index} index
 * @param {number[]} rates
 */
function heatMap(index, rates) {
  const [hot, highest] = [new Set(index.hot), Math.max(0, ...rates)];
  const cursor = Math.min(cursors.get(keyOf(index)) ?? rates.indexOf(highest), rates.length - 1);
  const mark = hot.has(cursor) ? ", hot" : "";
  const reading = `Cell ${cursor}: ${rough(rates[cursor] ?? 0)} queries a second${mark}`;
  const cells = rates.map((rate, cell) => h("span", {
    class: `cell${hot.has(cell) ? " hot" : ""}${cell === cursor ? " cursor" : ""}`,
    "data-cell": cell,
    // The root keeps mild heat visible beside one very busy cell.
    style: `--heat: ${Math.round(Math.sqrt(rate / (highest || 1)) * 100)}%`,
  }));
  const slider = {
    class: "heat-map",
    tabindex: 0,
    role: "slider",
    "data-index": keyOf(index),
    "aria-label": `Cells of ${index.table}.${index.column}`,
    "aria-valuemin": 0,
    "aria-valuemax": rates.length - 1,
    "aria-valuenow": cursor,
    "aria-valuetext": reading,
  };
  const legend = h(
    "p",
    { class: "row legend" },
    h("strong", {}, reading),
    h("span", { class: "quiet end" }, "0", h("span", { class: "ramp" }), `${rough(highest)} a second`),
    h("span", { class: "quiet" }, h("span", { class: "cell hot" }), "hot: its holder has the rows"),
  );
  return [h("div", slider, ...cells), legend];
}

/**
 * @param {Element} map
 * @param {number} cell
 */
function moveCursor(map, cell) {
  if (cell < 0 || cell >= map.childElementCount) return;
  cursors.set(map.getAttribute("data-index") ?? "", cell);
  draw();
}

panel.addEventListener("pointerover", (event) => {
  const cell = around(event, "[data-cell]");
  if (cell?.parentElement) moveCursor(cell.parentElement, Number(cell.getAttribute("data-cell")));
});

panel.addEventListener("keydown", (event) => {
  const map = around(event, ".heat-map");
  if (!map || event.altKey) return;
  const [at, row] = [Number(map.ariaValueNow), getComputedStyle(map).gridTemplateColumns.split(" ").length];
  const cell = {
    ArrowLeft: at - 1,
    ArrowRight: at + 1,
    ArrowUp: at - row,
    ArrowDown: at + row,
    Home: 0,
    End: map.childElementCount - 1,
  }[event.key];
  if (cell === undefined) return;
  event.preventDefault();
  moveCursor(map, cell);
});
