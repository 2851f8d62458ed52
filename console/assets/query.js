// The editor: runs one statement at a time, and shows what came of it.

import { Refusal, send } from "./api.js";
import { chart } from "./chart.js";
import { completenessBar } from "./completeness.js";
import { byId, h, replace } from "./dom.js";
import { count, messageOf } from "./format.js";
import { warnings } from "./parts.js";
import { readReply } from "./reply.js";
import { resultTable } from "./result.js";

/** @import { Reply } from "./reply.js" */

const DRAFT_KEY = "sql";
const MAY_HAVE_WRITTEN = "If the statement was a write, it may have been committed.";
/** A table with more columns needs the whole width. */
const MAX_COLUMNS_BESIDE_CHART = 4;

const editor = byId("editor", HTMLFormElement);
const sql = byId("sql", HTMLTextAreaElement);
const cancel = byId("cancel", HTMLButtonElement);
const progress = byId("progress", HTMLElement);
const verdict = byId("verdict", HTMLElement);
const answer = byId("answer", HTMLElement);

/** @type {AbortController | null} */
let running = null;

export function focusEditor() {
  sql.focus();
}

/**
 * Types at the cursor.
 * @param {string} text
 */
export function insert(text) {
  sql.setRangeText(text, sql.selectionStart, sql.selectionEnd, "end");
  keepDraft();
  sql.focus();
}

function keepDraft() {
  sessionStorage.setItem(DRAFT_KEY, sql.value);
}

async function run() {
  const { signal } = setRunning(new AbortController());
  const statement = sql.value;
  // The last answer must not pass for this statement's.
  replace(verdict);
  replace(answer);
  try {
    const response = await send("/v1/query", signal, {
      sql: statement,
      fresh: byId("fresh", HTMLInputElement).checked,
      timeout_ms: Math.round(byId("timeout", HTMLInputElement).valueAsNumber * 1000),
    });
    show(await readReply(response, (rows) => replace(progress, `Reading: ${count(rows, "row")}`)));
  } catch (error) {
    replace(verdict, signal.aborted ? cancelled() : failure(error));
    if (error instanceof Refusal && error.position && sql.value === statement) selectWordAt(error.position);
  } finally {
    setRunning(null);
  }
}

/**
 * @template {AbortController | null} C
 * @param {C} controller
 */
function setRunning(controller) {
  running = controller;
  // A disabled button would drop the focus.
  if (document.activeElement === cancel) sql.focus();
  cancel.disabled = !running;
  byId("run", HTMLButtonElement).ariaDisabled = String(Boolean(running));
  replace(progress, running && "Running…");
  return controller;
}

/** @param {number} position In characters from 1, where the editor counts UTF-16 units from 0. */
function selectWordAt(position) {
  const start = [...sql.value].slice(0, position - 1).join("").length;
  const word = sql.value.slice(start).match(/^(?:[\p{L}\p{N}_]+|.)/u)?.[0] ?? "";
  sql.focus();
  sql.setSelectionRange(start, start + word.length);
}

const cancelled = () => h("p", { class: "notice" }, `Cancelled. ${MAY_HAVE_WRITTEN}`);

/** @param {unknown} error */
function failure(error) {
  const text = error instanceof Refusal ? error.message : `${messageOf(error)}\n${MAY_HAVE_WRITTEN}`;
  return h("pre", { class: "notice bad", tabindex: 0 }, text);
}

/** @param {Reply} reply */
function show(reply) {
  const { changes, completeness, stats } = reply.summary;
  replace(
    verdict,
    changes !== undefined && h("p", { class: "notice" }, `${count(changes, "row")} changed on this peer.`),
    completeness && completenessBar(completeness, stats),
    warnings(reply.summary.warnings),
  );
  if (!reply.columns) return;
  answer.dataset.status = completeness?.status ?? "complete";
  answer.classList.toggle("wide", reply.columns.length > MAX_COLUMNS_BESIDE_CHART);
  replace(answer, resultTable(reply.columns, reply), chart(reply.columns, reply));
}

sql.value = sessionStorage.getItem(DRAFT_KEY) ?? "";
sql.addEventListener("input", keepDraft);
cancel.addEventListener("click", () => running?.abort());

editor.addEventListener("submit", (event) => {
  event.preventDefault();
  if (!running) run();
});

byId("query-panel", HTMLElement).addEventListener("keydown", (event) => {
  if (event.key === "Escape") running?.abort();
  if (event.key === "Enter" && (event.ctrlKey || event.metaKey)) {
    event.preventDefault();
    editor.requestSubmit();
  }
});
