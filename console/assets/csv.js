// An answer as a CSV file for a spreadsheet.

import { h } from "./dom.js";
import { parseRow } from "./reply.js";

/** @import { Reply, Value } from "./reply.js" */

/** Without it, Excel guesses an encoding other than UTF-8. */
const BYTE_ORDER_MARK = "\uFEFF";
const FORMULA = /^[=+\-@\t\r]/;
/** Empty text is quoted to differ from NULL. Some spreadsheets also split at semicolons and tabs. */
const NEEDS_QUOTES = /^$|[",;\t\r\n]/;
/** The browser reads the file some time after the click. */
const LINK_LIFE_MS = 60_000;

/** @param {Reply} reply */
export function downloadCsv(reply) {
  const header = (reply.columns ?? []).map(textField);
  const rows = reply.kept.map((line) => record(parseRow(line).map(field)));
  const file = new Blob([BYTE_ORDER_MARK, record(header), ...rows], { type: "text/csv" });
  const href = URL.createObjectURL(file);
  h("a", { href, download: fileName(reply) }).click();
  setTimeout(() => URL.revokeObjectURL(href), LINK_LIFE_MS);
}

/**
 * The file outlives the page, so its name says what it lacks.
 * @param {Reply} reply
 */
function fileName({ kept, total, summary }) {
  const status = summary.completeness?.status ?? "complete";
  const owners = status === "complete" ? "" : `-${status}`;
  const rows = kept.length === total ? "" : `-first-${kept.length}-of-${total}-rows`;
  return `trawl${owners}${rows}.csv`;
}

/**
 * A lone NULL is quoted after all, since readers skip a blank line.
 * @param {string[]} fields
 */
const record = (fields) => `${fields.join(",") || '""'}\r\n`;

/** @param {Value} value */
function field({ kind, text }) {
  if (kind === "null") return "";
  return kind === "text" ? textField(text) : text;
}

/** @param {string} text */
function textField(text) {
  const inert = FORMULA.test(text) ? `'${text}` : text;
  return NEEDS_QUOTES.test(inert) ? `"${inert.replaceAll('"', '""')}"` : inert;
}
