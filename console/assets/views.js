// Each view's state, and what it is expected to cost over the coming week.

import { ask } from "./api.js";
import { byId, h, patch } from "./dom.js";
import { bytes, clock, duration, percent, whole } from "./format.js";
import { facts, note, nothingYet, warnings } from "./parts.js";
import { linePlot, numberTicks } from "./plot.js";
import { priceOf, renewPrices } from "./prices.js";

/** @import { Tick } from "./plot.js" */
/** @import { Estimate, Point, Series, View, Views, VirtualView } from "./types.js" */

const panel = byId("views-panel", HTMLElement);

/** @type {Views | undefined} */
let latest;

/** @param {AbortSignal} signal */
export async function refreshViews(signal) {
  // The prices age even if the peer does not answer.
  draw();
  /** @type {Views} */
  const views = await ask("/v1/views", signal);
  latest = views;
  draw();
  renewPrices(views.views, signal, draw);
}

function draw() {
  if (!latest) return;
  const { views, virtual_views: named } = latest;
  const onCards = new Set([...views, ...named].flatMap((view) => view.problems));
  patch(
    panel,
    warnings(latest.warnings.filter((warning) => !onCards.has(warning))),
    ...views.map(card),
    ...named.map(virtualCard),
    views.length + named.length === 0 && nothingYet("No views", 'trawl view add NAME --mode replicated "SELECT …"'),
  );
}

/** @param {View} view */
function problems(view) {
  return [...view.problems, ...(view.postgres?.error ? [`PostgreSQL: ${view.postgres.error}`] : [])];
}

/** @param {View} view */
function state(view) {
  if (problems(view).length > 0) return "broken";
  if (view.owners_copied < view.owners) return "partial";
  return view.backlog > 0 || view.postgres?.current === false ? "behind" : "current";
}

/** @param {View} view */
function card(view) {
  return h(
    "div",
    { class: "card view", "data-state": state(view) },
    h("div", { class: "row" }, h("h2", {}, view.name), h("strong", { class: "status" }, state(view))),
    h("pre", { class: "statement" }, view.sql),
    h("ul", { class: "notice bad" }, ...problems(view).map((problem) => h("li", {}, problem))),
    facts({
      Mode: view.mode === "central" ? `central, on ${view.store}` : `replicated × ${view.copies}`,
      "Owners copied": `${whole(view.owners_copied)} of ${whole(view.owners)}`,
      Rows: whole(view.rows),
      "Available now": view.owners > 0 ? percent(view.availability) : "nothing",
      Backlog: whole(view.backlog),
      Sent: bytes(view.bytes_sent),
    }),
    ...price(view),
  );
}

/** @param {VirtualView} view */
function virtualCard({ name, sql, problems: found }) {
  const status = found.length > 0 ? "broken" : "current";
  return h(
    "div",
    { class: "card view", "data-state": status },
    h("div", { class: "row" }, h("h2", {}, name), h("strong", { class: "status" }, status)),
    h("pre", { class: "statement" }, sql),
    h("ul", { class: "notice bad" }, ...found.map((problem) => h("li", {}, problem))),
    facts({ Mode: "virtual" }),
  );
}

/** @param {View} view */
function price(view) {
  const { latest: known, failure } = priceOf(view) ?? {};
  const trouble = warnings(failure ? [`It cannot be priced${known ? " again" : ""}: ${failure}`] : []);
  if (!known) return [trouble, !failure && note("Pricing the week…")];
  const age = `Priced ${duration(Math.max(Date.now() - known.at, 0))} ago, at ${clock(known.at)}.`;
  return [trouble, ...week(view, known.estimate), note(age)];
}

/**
 * @param {View} view
 * @param {Estimate} estimate
 */
function week(view, estimate) {
  const cost = estimate[view.mode];
  const caveats = warnings([...estimate.obstacles.map((why) => `Not feasible: ${why}`), ...estimate.warnings]);
  if (!cost) return [caveats];
  const { bandwidth, availability } = cost;
  const total = bytes(bandwidth.mean * bandwidth.week.length * estimate.step_s);
  const once = `Copying the rows that are there already takes ${bytes(cost.history_bytes)}, once.`;
  if (estimate.feasible === null) {
    const upkeep = `Upkeep alone takes ${total} a week. The cost of new rows needs a day of history.`;
    return [caveats, h("p", {}, upkeep), note(once)];
  }
  const figures = h(
    "div",
    { class: "figures" },
    figure(
      "Bandwidth in the coming week",
      `${total} for new rows and upkeep; mean ${rate(bandwidth.mean)}, peak ${rate(bandwidth.peak)}`,
      timed(bandwidth, estimate),
      rateTicks(bandwidth.peak),
    ),
    availability && figure(
      "Availability of new rows",
      `mean ${percent(availability.mean)}, 5th percentile ${percent(availability.p5)}`,
      timed(availability, estimate),
      numberTicks(0, 1, percent),
    ),
  );
  return [caveats, figures, note(once)];
}

/** @param {number} size */
const rate = (size) => `${bytes(size)}/s`;

/**
 * Round in the unit that they are spelled in.
 * @param {number} peak
 */
function rateTicks(peak) {
  const unit = 1024 ** Math.floor(Math.log2(Math.max(peak, 1)) / 10);
  return numberTicks(0, peak / unit).map(({ at }) => ({ at: at * unit, label: rate(at * unit) }));
}

/**
 * @param {Series} series
 * @param {Estimate} estimate
 * @returns {Point[]}
 */
function timed(series, { starts_at, step_s }) {
  return series.week.map((value, step) => [(starts_at + step * step_s) * 1000, value]);
}

/**
 * @param {string} title
 * @param {string} summary
 * @param {Point[]} points
 * @param {Tick[]} ticks
 */
function figure(title, summary, points, ticks) {
  const caption = h("figcaption", {}, h("h3", {}, title), note(summary));
  return h("figure", {}, caption, linePlot(title, points, days(points), ticks));
}

/**
 * Each day is named at its local noon.
 * @param {Point[]} points
 * @returns {Tick[]}
 */
function days(points) {
  const [first, last] = [points[0][0], points[points.length - 1][0]];
  const ticks = [];
  const noon = new Date(first);
  for (noon.setHours(12, 0, 0, 0); noon.getTime() <= last; noon.setDate(noon.getDate() + 1)) {
    ticks.push({ at: noon.getTime(), label: noon.toLocaleDateString("en", { weekday: "short" }) });
  }
  return ticks.filter(({ at }) => at >= first);
}
