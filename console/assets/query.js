// Runs one statement at a time, and shows what came of it.

import { Refusal, send } from "./api.js";
import { chart } from "./chart.js";
import { completenessBar } from "./completeness.js";
import { around, byId, h, isRepeatedClick, replace } from "./dom.js";
import { focusEditor, selectWordAt, statementText } from "./editor.js";
import { count, messageOf } from "./format.js";
import { warnings } from "./parts.js";
import { readReply } from "./reply.js";
import { resultTable } from "./result.js";

/** @import { Reply } from "./reply.js" */

const DOUBLE_PRESS_MS = 500;
const MAY_HAVE_WRITTEN = "If the statement was a write, it may have been committed.";
/** A table with more columns needs the whole width. */
const MAX_COLUMNS_BESIDE_CHART = 4;

const editor = byId("editor", HTMLFormElement);
const runButton = byId("run", HTMLButtonElement);
const cancel = byId("cancel", HTMLButtonElement);
const progress = byId("progress", HTMLElement);
const verdict = byId("verdict", HTMLElement);
const answer = byId("answer", HTMLElement);

/** @type {AbortController | null} */
let running = null;
/** @type {{statement: string, at: number} | null} The last run, if it was a write. */
let lastWrite = null;

export function cancelRun() {
  running?.abort();
}

async function run() {
  const { signal } = setRunning(new AbortController());
  const [statement, at] = [statementText(), Date.now()];
  // The last answer must not pass for this statement's.
  replace(verdict);
  replace(answer);
  try {
    const response = await send("/v1/query", signal, {
      sql: statement,
      fresh: byId("fresh", HTMLInputElement).checked,
      timeout_ms: Math.round(byId("timeout", HTMLInputElement).valueAsNumber * 1000),
    });
    const reply = await readReply(response, (rows) => replace(progress, `Reading: ${count(rows, "row")}`));
    lastWrite = reply.summary.changes === undefined ? null : { statement, at };
    show(reply);
  } catch (error) {
    replace(verdict, signal.aborted ? cancelled() : failure(error));
    if (error instanceof Refusal && error.position && statementText() === statement) {
      selectWordAt(error.position);
    }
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
  if (document.activeElement === cancel) focusEditor();
  cancel.disabled = !running;
  runButton.ariaDisabled = String(Boolean(running));
  replace(progress, running && "Running…");
  return controller;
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

/** A write can be over before the second half of a double tap or a bouncing key. */
function isRepeatedWrite() {
  return lastWrite?.statement === statementText() && Math.abs(Date.now() - lastWrite.at) < DOUBLE_PRESS_MS;
}

cancel.addEventListener("click", cancelRun);
runButton.addEventListener("click", (event) => isRepeatedClick(event) && event.preventDefault());

editor.addEventListener("submit", (event) => {
  event.preventDefault();
  if (!running && !isRepeatedWrite()) run();
});

// On the document, since the focus may be anywhere or nowhere.
document.addEventListener("keydown", (event) => {
  if (event.key === "Escape") cancelRun();
  if (event.key !== "Enter" || !editor.checkVisibility()) return;
  const isShortcut = event.ctrlKey || event.metaKey;
  // A key that is held down would submit the form again and again.
  if (isShortcut || (event.repeat && around(event, "#editor :is(button, input)"))) event.preventDefault();
  if (isShortcut && !event.repeat) editor.requestSubmit();
});
