// Each view's state, and what it is expected to cost over the coming week.

import { Refusal, ask } from "./api.js";
import { byId, h, patch } from "./dom.js";
import { bytes, percent, whole } from "./format.js";
import { facts, note, nothingYet, warnings } from "./parts.js";
import { linePlot, numberTicks } from "./plot.js";

/** @import { Tick } from "./plot.js" */
/** @import { Estimate, Point, Series, View, Views } from "./types.js" */

/** Pricing makes every owner scan its table, and the series move by one step in this time. */
const PRICE_LIFE_MS = 300_000;
const REFUSAL_LIFE_MS = 15_000;

const panel = byId("views-panel", HTMLElement);

/** @type {Map<string, {price: Estimate | Refusal, expires: number}>} By the request that gave it. */
const prices = new Map();

/** @param {AbortSignal} signal */
export async function refreshViews(signal) {
  /** @type {Views} */
  const views = await ask("/v1/views", signal);
  draw(views);
  for (const view of views.views) {
    if (Date.now() < (prices.get(keyOf(view))?.expires ?? 0)) continue;
    const price = await priceOf(view, signal);
    const life = price instanceof Refusal ? REFUSAL_LIFE_MS : PRICE_LIFE_MS;
    prices.set(keyOf(view), { price, expires: Date.now() + life });
    draw(views);
  }
}

/** @param {View} view */
function pricing({ mode, sql, copies }) {
  return { [mode]: [sql], alone: true, caps: mode === "replicated" ? { copies } : {} };
}

/** @param {View} view */
const keyOf = (view) => JSON.stringify(pricing(view));

/**
 * One view that cannot be priced does not hide the others.
 * @param {View} view
 * @param {AbortSignal} signal
 * @returns {Promise<Estimate | Refusal>}
 */
async function priceOf(view, signal) {
  try {
    return await ask("/v1/views/estimate", signal, pricing(view));
  } catch (error) {
    if (error instanceof Refusal) return error;
    throw error;
  }
}

/** @param {Views} views */
function draw(views) {
  patch(
    panel,
    warnings(views.warnings),
    ...views.views.map(card),
    views.views.length === 0 && nothingYet("No views", 'trawl view add NAME --mode replicated "SELECT …"'),
  );
}

/** @param {View} view */
function card(view) {
  return h(
    "div",
    { class: "card" },
    h("h2", {}, view.name),
    h("pre", { class: "statement" }, view.sql),
    warnings(view.postgres?.error ? [`PostgreSQL: ${view.postgres.error}`] : []),
    facts({
      Mode: view.mode === "central" ? `central, on ${view.store}` : `replicated × ${view.copies}`,
      "Owners copied": `${whole(view.owners_copied)} of ${whole(view.owners)}`,
      Rows: whole(view.rows),
      "Available now": percent(view.availability),
      Backlog: whole(view.backlog),
      Sent: bytes(view.bytes_sent),
    }),
    ...week(view),
  );
}

/** @param {View} view */
function week(view) {
  const price = prices.get(keyOf(view))?.price;
  if (!price) return [note("Pricing the week…")];
  if (price instanceof Refusal) return [warnings([`It cannot be priced: ${price.message}`])];
  const cost = price[view.mode];
  const caveats = warnings([...price.obstacles.map((why) => `Not feasible: ${why}`), ...price.warnings]);
  if (!cost) return [caveats];
  const once = `Copying the rows that are there already takes ${bytes(cost.history_bytes)}, once.`;
  // Without history the series is all zeros, which would read as "free".
  if (price.feasible === null) return [caveats, note(`The week's cost needs a day of history. ${once}`)];
  const { bandwidth, availability } = cost;
  const total = bytes(bandwidth.mean * bandwidth.week.length * price.step_s);
  const figures = h(
    "div",
    { class: "figures" },
    figure(
      "Bandwidth in the coming week",
      `${total} in all; mean ${rate(bandwidth.mean)}, peak ${rate(bandwidth.peak)}`,
      timed(bandwidth, price),
      rateTicks(bandwidth.peak),
    ),
    availability && figure(
      "Availability of new rows",
      `mean ${percent(availability.mean)}, 5th percentile ${percent(availability.p5)}`,
      timed(availability, price),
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
