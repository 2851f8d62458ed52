// The text of the statement: its draft, and what the page types or selects in it.

import { byId } from "./dom.js";
import { head } from "./text.js";

const DRAFT_KEY = "sql";

const sql = byId("sql", HTMLTextAreaElement);

export const statementText = () => sql.value;

export function focusEditor() {
  sql.focus();
}

export function forgetDraft() {
  sessionStorage.removeItem(DRAFT_KEY);
  sql.value = "";
}

/**
 * Types at the cursor, set off from its neighbours.
 * @param {string} text
 * @param {string} kind `statement`, `table` or `column`.
 */
export function insert(text, kind) {
  const [before, after] = [sql.value.slice(0, sql.selectionStart), sql.value.slice(sql.selectionEnd)];
  const typed = separator(before, kind) + text + (/^[^\s,;.)]/.test(after) ? " " : "");
  sql.focus();
  // It is deprecated, but no other way of changing the text can be undone.
  if (document.execCommand("insertText", false, typed)) return;
  sql.setRangeText(typed, sql.selectionStart, sql.selectionEnd, "end");
  keepDraft();
}

/**
 * @param {string} before
 * @param {string} kind
 */
function separator(before, kind) {
  if (!/[^\s(.]$/.test(before)) return "";
  if (kind === "statement") return "\n";
  // After a mere space, the second name would be an alias for the first.
  return kind === "column" && before.endsWith('"') ? ", " : " ";
}

/** @param {number} position In characters from 1, where the editor counts UTF-16 units from 0. */
export function selectWordAt(position) {
  const start = [...sql.value].slice(0, position - 1).join("").length;
  const rest = sql.value.slice(start);
  const word = rest.match(/^[\p{L}\p{M}\p{N}_]+/u)?.[0] ?? head(rest, 1);
  sql.focus();
  sql.setSelectionRange(start, start + word.length);
}

function keepDraft() {
  sessionStorage.setItem(DRAFT_KEY, sql.value);
}

sql.value = sessionStorage.getItem(DRAFT_KEY) ?? "";
sql.addEventListener("input", keepDraft);
