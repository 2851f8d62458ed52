// One column of an answer against another, as bars or as a line.

import { h, replace } from "./dom.js";
import { count, whole } from "./format.js";
import { isMeasure } from "./measures.js";
import { bar, note, scroller } from "./parts.js";
import { dateTicks, linePlot, numberTicks } from "./plot.js";
import { parseRow } from "./reply.js";
import { shortened } from "./text.js";

/** @import { Reply, Value } from "./reply.js" */
/** @import { Point } from "./types.js" */
/** @typedef {[Value, Value]} Pair */

const MAX_BARS = 50;
const MAX_POINTS = 5000;
/** How many rows decide which columns are numbers. */
const SAMPLE_ROWS = 100;
const LABEL_CHARACTERS = 100;
const NO_MEASURE = "These numbers look like ids or dates. Choose one to draw it.";
const DATE = /^(\d{4}-\d\d(?:-\d\d)?)(?:[ T](\d\d:\d\d(?::\d\d(?:\.\d+)?)?)Z?)?$/;

/**
 * Null if no column has numbers, or there is just one value.
 * @param {string[]} columns
 * @param {Reply} reply
 */
export function chart(columns, { kept, total }) {
  const sample = kept.slice(0, SAMPLE_ROWS).map(parseRow);
  const all = [...columns.keys()];
  const numeric = all.filter((at) => sample.some((row) => row[at].kind === "number"));
  if (numeric.length === 0 || total * columns.length === 1) return null;

  const kind = h("select", { "aria-label": "Kind of chart" }, new Option("Bars"), new Option("Line"));
  /** @param {number} at */
  const option = (at) => new Option(shortened(columns[at], LABEL_CHARACTERS), String(at));
  const y = h("select", { "aria-label": "Values" }, ...numeric.map(option));
  const x = h("select", { "aria-label": "Labels" }, ...all.map(option));
  const measures = numeric.filter((at) => isMeasure(columns[at], sample.map((row) => row[at])));
  // The first column labels the others, unless it is the only amount.
  const measure = measures.find((at) => at > 0) ?? measures.at(0);
  const label = measure === 0 && columns.length > 1 ? 1 : 0;
  if (measure === undefined) y.prepend(new Option("Choose…", ""));
  [x.value, y.value] = [String(label), String(measure ?? "")];
  const labels = sample.map((row) => row[label]);
  const hasScale = labels.some((value) => Number.isFinite(number(value)) || Number.isFinite(time(value)));
  // A line through rows that share their labels would zigzag.
  const isSeries = new Set(labels.map(({ text }) => text)).size === sample.length;
  if (hasScale && isSeries && total > MAX_BARS) kind.value = "Line";
  const picture = h("div", { class: "stack" });

  function draw() {
    if (y.value === "") return replace(picture, note(NO_MEASURE));
    const [limit, drawPairs] = kind.value === "Bars" ? [MAX_BARS, bars] : [MAX_POINTS, line];
    const pairs = kept.slice(0, limit).map((text) => {
      const row = parseRow(text);
      return /** @type {Pair} */ ([row[Number(x.value)], row[Number(y.value)]]);
    });
    const cut = `Only the first ${whole(pairs.length)} of ${whole(total)} rows are drawn.`;
    replace(picture, pairs.length < total && h("p", { class: "notice warn" }, cut), ...drawPairs(pairs));
  }

  const controls = h("div", { class: "row" }, kind, "of", y, "by", x);
  controls.addEventListener("change", draw);
  draw();
  return h("div", { class: "card chart" }, controls, picture);
}

/** @param {Value} value */
const number = ({ kind, text }) => (kind === "number" ? Number(text) : NaN);

/**
 * SQLite's dates and times, taken as UTC.
 * @param {Value} value
 */
function time({ text }) {
  const [, day, clock = "00:00"] = DATE.exec(text) ?? [];
  return day ? Date.parse(`${day}T${clock}Z`) : NaN;
}

/**
 * Bars start at zero. A value that is no finite number is named, and has no bar.
 * @param {Pair[]} pairs
 */
function bars(pairs) {
  const values = pairs.map(([, value]) => (Number.isFinite(number(value)) ? number(value) : 0));
  const [low, high] = [Math.min(0, ...values), Math.max(0, ...values)];
  /** @param {number} value Halved, since the span of two doubles can overflow. */
  const share = (value) => (value / 2 - low / 2) / (high / 2 - low / 2 || 1);
  const rows = pairs.map(([label, value], at) => {
    const [name, amount] = [label, value].map(({ text }) => shortened(text, LABEL_CHARACTERS));
    const drawn = bar(share(Math.min(values[at], 0)), share(Math.max(values[at], 0)));
    return h("li", {}, h("bdi", {}, name), drawn, h("span", { class: "number" }, amount));
  });
  return [scroller("Bars", h("ul", { class: "bars" }, ...rows))];
}

/** @param {Pair[]} pairs */
function line(pairs) {
  const isDated = pairs.some(([x]) => Number.isFinite(time(x)));
  const points = pairs
    .map(([x, y]) => /** @type {Point} */ ([isDated ? time(x) : number(x), number(y)]))
    .filter((point) => point.every(Number.isFinite))
    .sort(([a], [b]) => a - b);
  if (points.length === 0) return [note("A line needs numbers, by a column of numbers or dates.")];
  const ticks = (isDated ? dateTicks : numberTicks)(points[0][0], points[points.length - 1][0]);
  const skipped = pairs.length - points.length;
  return [
    linePlot(`A line through ${count(points.length, "point")}`, points, ticks),
    skipped > 0 && note(`Left out for lack of a finite value: ${count(skipped, "row")}.`),
  ];
}
