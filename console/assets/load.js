// Each live peer's load, and the moves of cells that even it out.

import { ask } from "./api.js";
import { byId, h, patch } from "./dom.js";
import { count, duration, range, rough, whole } from "./format.js";
import { bar, facts, note, scroller, warnings, wrapping } from "./parts.js";

/** @import { Balance, Host, Move } from "./types.js" */

const MOVE_COLUMNS = ["When", "Index", "Cell", "Values", "From", "To", "Reads a second", "Cause"];

/** A full bar stands for this level at least, so that a trickle does not look like a hot spot. */
const LEAST_SCALE = 0.01;

const panel = byId("load-panel", HTMLElement);

/** @param {AbortSignal} signal */
export async function refreshLoad(signal) {
  /** @type {Balance} */
  const balance = await ask("/v1/balance", signal);
  const { hosts, fairness, average_level: average } = balance;
  const highest = Math.max(LEAST_SCALE, ...hosts.map((host) => host.level));
  const rows = hosts.map((host) => hostRow(host, highest));
  const style = `--average: ${(average / highest) * 100}%`;
  patch(
    panel,
    warnings(balance.warnings),
    h(
      "div",
      { class: "card" },
      h("h2", {}, "Load per peer"),
      facts({
        "Live peers": whole(hosts.length),
        Heavy: whole(hosts.filter((host) => host.class === "heavy").length),
        "Average level": level(average),
        Fairness: fairness === null ? "no load" : fairness.toFixed(2),
        Policy: balance.policy,
      }),
      note("A level is a peer's reads of hot cells, as a share of its capacity. The line marks the average."),
      scroller("Peers, the busiest first", h("ol", { class: "loads", style }, ...rows)),
    ),
    movesCard([...balance.plan, ...balance.recent]),
  );
}

/** @param {number} share */
const level = (share) => (share > 0 && share < 1e-4 ? "<0.01%" : `${rough(Math.round(share * 1e4) / 100)}%`);

/**
 * @param {Host} host
 * @param {number} highest
 */
function hostRow(host, highest) {
  const title = `${host.name}: ${rough(host.load)} reads a second on ${count(host.cells, "cell")}`;
  return h(
    "li",
    { "data-class": host.class, title },
    h("bdi", { class: "name" }, host.name),
    bar(0, host.level / highest),
    h("span", { class: "number" }, level(host.level)),
    h("span", { class: "quiet" }, host.class),
  );
}

/** @param {Move[]} moves */
function movesCard(moves) {
  const headings = MOVE_COLUMNS.map((name) => h("th", { scope: "col" }, name));
  const body = h("tbody", {}, ...moves.map(moveRow));
  const table = h("table", {}, h("thead", {}, h("tr", {}, ...headings)), body);
  return h(
    "div",
    { class: "card" },
    h("h2", {}, "Moves"),
    moves.length > 0 ? scroller("Moves", table) : note("No cell has moved lately, and none is about to."),
  );
}

/** @param {Move} move */
function moveRow({ age_ms, table, column, cell, values, from, to, load, cause }) {
  const when = age_ms === null ? "planned" : `${duration(age_ms)} ago`;
  const texts = [when, `${table}.${column}`, String(cell), range(values), from, to, rough(load), cause];
  return h("tr", {}, ...texts.map((text) => h("td", {}, wrapping(text))));
}
