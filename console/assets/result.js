// An answer's rows, a page at a time.

import { downloadCsv } from "./csv.js";
import { h, replace } from "./dom.js";
import { count, whole } from "./format.js";
import { scroller } from "./parts.js";
import { parseRow } from "./reply.js";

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
  const [previous, next] = [h("button", {}, "Previous"), h("button", {}, "Next")];
  const isCut = kept.length < total;
  const offer = isCut ? `Download first ${whole(kept.length)}` : "Download CSV";
  const download = h("button", { class: "end" }, offer);
  let first = 0;

  /** @param {number} to */
  function turn(to) {
    if (to < 0 || (to > 0 && to >= kept.length)) return;
    first = to;
    const page = kept.slice(first, first + size).map(parseRow);
    const isPart = page.length > 0 && page.length < total;
    const span = `Rows ${whole(first + 1)}–${whole(first + page.length)} of ${whole(total)}`;
    replace(position, isPart ? span : count(total, "row"));
    replace(rows, table(columns, page));
    rows.scrollTop = 0;
    previous.ariaDisabled = String(first === 0);
    next.ariaDisabled = String(first + size >= kept.length);
  }

  previous.addEventListener("click", () => turn(first - size));
  next.addEventListener("click", () => turn(first + size));
  download.addEventListener("click", () => downloadCsv(reply));
  turn(0);
  return h(
    "div",
    { class: "card result" },
    h("div", { class: "row" }, position, ...(kept.length > size ? [previous, next] : []), download),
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
 * @param {string[]} columns
 * @param {Value[][]} rows
 */
function table(columns, rows) {
  const headings = columns.map((name, at) => {
    const isNumeric = rows.some((row) => row[at].kind === "number");
    return h("th", { scope: "col", class: isNumeric && "number" }, ...clipped(name));
  });
  const body = rows.map((row) =>
    h("tr", {}, ...row.map(({ kind, text }) => h("td", { class: kind }, ...clipped(text)))));
  return h("table", {}, h("thead", {}, h("tr", {}, ...headings)), h("tbody", {}, ...body));
}

/** @param {string} text */
function clipped(text) {
  if (text.length <= SHOWN_CHARACTERS) return [text];
  const rest = `… and ${count(text.length - SHOWN_CHARACTERS, "more character")}`;
  return [text.slice(0, SHOWN_CHARACTERS), h("em", { class: "quiet" }, rest)];
}
