// An answer's rows, a page at a time.

import { downloadCsv } from "./csv.js";
import { h, isRepeatedClick, replace } from "./dom.js";
import { count, whole } from "./format.js";
import { scroller, wrapping } from "./parts.js";
import { parseRow } from "./reply.js";
import { codePoints, head } from "./text.js";

/** @import { Reply, Value } from "./reply.js" */

const PAGE_ROWS = 100;
/** A page of very wide rows has fewer. */
const PAGE_VALUES = 10_000;
const SHOWN_CHARACTERS = 500;

/**
 * @param {string[]} columns
 * @param {Reply} reply
 */
export function resultTable(columns, reply) {
  const { kept, total } = reply;
  const size = Math.min(PAGE_ROWS, Math.ceil(PAGE_VALUES / columns.length));
  const [position, rows] = [h("h2", { "aria-live": "polite" }), scroller("Rows")];
  const isCut = kept.length < total;
  const offer = isCut ? `Download first ${whole(kept.length)}` : "Download CSV";
  const download = h("button", { class: "end" }, offer);

  /** @param {number} number From 1. */
  function showPage(number) {
    const first = (number - 1) * size;
    const page = kept.slice(first, first + size).map(parseRow);
    const isPart = page.length > 0 && page.length < total;
    const span = `Rows ${whole(first + 1)}–${whole(first + page.length)} of ${whole(total)}`;
    replace(position, isPart ? span : count(total, "row"));
    replace(rows, table(columns, page));
    rows.scrollTop = 0;
  }

  download.addEventListener("click", (event) => isRepeatedClick(event) || downloadCsv(reply));
  showPage(1);
  return h(
    "div",
    { class: "card result" },
    h("div", { class: "row" }, position, download),
    kept.length > size && pager(Math.ceil(kept.length / size), showPage),
    isCut && h(
      "p",
      { class: "notice warn" },
      `The console keeps only the first ${whole(kept.length)} of these ${whole(total)} rows. `,
      h("code", {}, "trawl query --format csv"),
      " writes them all.",
    ),
    rows,
  );
}

/**
 * @param {number} pages
 * @param {(page: number) => void} onTurn
 */
function pager(pages, onTurn) {
  const field = h("input", { type: "number", min: 1, max: pages, "aria-label": "Page" });
  let page = 1;
  const steps = [
    { label: "First", sign: "«", target: () => 1 },
    { label: "Previous", sign: "‹", target: () => Math.max(page - 1, 1) },
    { label: "Next", sign: "›", target: () => Math.min(page + 1, pages) },
    { label: "Last", sign: "»", target: () => pages },
  ];
  const buttons = steps.map(({ label, sign }) => h("button", { "aria-label": label, title: label }, sign));

  /** @param {number} to */
  function turn(to) {
    if (to !== page) onTurn(to);
    page = to;
    field.valueAsNumber = page;
    for (const [at, { target }] of steps.entries()) buttons[at].ariaDisabled = String(target() === page);
  }

  for (const [at, { target }] of steps.entries()) buttons[at].addEventListener("click", () => turn(target()));
  field.addEventListener("change", () => {
    const typed = Math.round(field.valueAsNumber);
    turn(Number.isNaN(typed) ? page : Math.max(1, Math.min(typed, pages)));
  });
  turn(1);
  const [back, forward] = [buttons.slice(0, 2), buttons.slice(2)];
  return h("div", { class: "row pager" }, ...back, field, `of ${whole(pages)}`, ...forward);
}

/**
 * @param {string[]} columns
 * @param {Value[][]} rows
 */
function table(columns, rows) {
  const headings = columns.map((name, at) => {
    const isNumeric = rows.some((row) => row[at].kind === "number");
    return h("th", { scope: "col", class: isNumeric && "number" }, clipped(name));
  });
  const body = rows.map((row) =>
    h("tr", {}, ...row.map(({ kind, text }) => h("td", { class: kind }, clipped(text)))));
  return h("table", {}, h("thead", {}, h("tr", {}, ...headings)), h("tbody", {}, ...body));
}

/** @param {string} text */
function clipped(text) {
  const shown = head(text, SHOWN_CHARACTERS);
  if (shown.length === text.length) return wrapping(text);
  const rest = `… and ${count(codePoints(text.slice(shown.length)), "more character")}`;
  return wrapping(shown, h("em", { class: "quiet" }, rest));
}
