// A line with axes. The line stretches and the labels are HTML, so it fits any width unmeasured.

import { h, svg } from "./dom.js";

/** @import { Point } from "./types.js" */
/** @typedef {{at: number, label: string}} Tick */

const STEPS = 4;
const MAX_DOTS = 60;
const DAY_MS = 86_400_000;
const COMPACT = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 12 });

/**
 * Round numbers that enclose a range.
 * @param {number} low
 * @param {number} high
 * @param {(value: number) => string} spell
 * @returns {Tick[]}
 */
export function numberTicks(low, high, spell = short) {
  const least = high / STEPS - low / STEPS || Math.abs(high) || 1;
  const unit = 10 ** Math.floor(Math.log10(least));
  const step = unit * ([1, 2, 2.5, 5].find((factor) => unit * factor >= least) ?? 10);
  const first = Math.floor(low / step);
  const length = Math.max(Math.ceil(high / step) - first, 1) + 1;
  const round = Number.isFinite(length) ? Array.from({ length }, (_, at) => (first + at) * step) : [NaN];
  // At the very ends of what doubles hold, there may be no round number.
  return (round.every(Number.isFinite) ? round : [low, high]).map((at) => ({ at, label: spell(at) }));
}

/**
 * The ends and the middle of a range of times in UTC.
 * @param {number} low
 * @param {number} high
 * @returns {Tick[]}
 */
export function dateTicks(low, high) {
  const length = high - low > 2 * DAY_MS ? "2000-01-01".length : "2000-01-01 00:00".length;
  return [...new Set([low, (low + high) / 2, high])]
    .map((at) => ({ at, label: new Date(at).toISOString().slice(0, length).replace("T", " ") }));
}

/** @param {number} value */
function short(value) {
  const [size, rounded] = [Math.abs(value), Number(value.toPrecision(12))];
  if (size >= 1e15 || (size > 0 && size < 1e-4)) return rounded.toExponential();
  // Years are not thousands.
  return size < 10_000 ? String(rounded) : COMPACT.format(value);
}

/**
 * @param {string} label
 * @param {Point[]} points In order of x.
 * @param {Tick[]} xTicks
 * @param {Tick[]} [yTicks] By default they take in zero.
 */
export function linePlot(label, points, xTicks, yTicks) {
  const [xs, ys] = [points.map(([x]) => x), points.map(([, y]) => y)];
  yTicks ??= numberTicks(Math.min(0, ...ys), Math.max(0, ...ys));
  const [across, up] = [scale(xs, xTicks), scale(ys, yTicks)];
  const places = points.map(([x, y]) => `${across(x).toFixed(2)} ${(100 - up(y)).toFixed(2)}`);
  const grid = yTicks.map(({ at }) => `M0 ${100 - up(at)}H100`).join("");
  const yLabels = yTicks.map((tick) => h("span", { style: `top: ${100 - up(tick.at)}%` }, tick.label));
  const xLabels = xTicks.map((tick) => h("span", { style: `--at: ${across(tick.at)}%` }, tick.label));
  const widest = Math.max(...yTicks.map((tick) => tick.label.length));
  return h(
    "div",
    { class: "plot", role: "img", "aria-label": label },
    h("div", { class: "y-axis", style: `width: ${widest}ch` }, ...yLabels),
    svg(
      "svg",
      { viewBox: "0 0 100 100", preserveAspectRatio: "none" },
      svg("path", { class: "grid", d: grid }),
      svg("path", { class: "line", d: `M${places.join("L")}` }),
      points.length <= MAX_DOTS && svg("path", { class: "dots", d: `M${places.join("h0M")}h0` }),
    ),
    h("div", { class: "x-axis" }, ...xLabels),
  );
}

/**
 * Maps the values and ticks of an axis to 0..100.
 * @param {number[]} values
 * @param {Tick[]} ticks
 * @returns {(value: number) => number}
 */
function scale(values, ticks) {
  const halves = [...values, ...ticks.map(({ at }) => at)].map((value) => value / 2);
  const [low, high] = [Math.min(...halves), Math.max(...halves)];
  return (value) => (high > low ? ((value / 2 - low) / (high - low)) * 100 : 50);
}
