// What runs on this peer, and a button to end each.

import { ask, remove } from "./api.js";
import { around, byId, h, patch } from "./dom.js";
import { duration, messageOf, whole } from "./format.js";
import { note, peerName, scroller, warnings, wrapping } from "./parts.js";

/** @import { Activity, Running } from "./types.js" */

const COLUMNS = ["Id", "For", "Kind", "State", "Time", "Processor", "Rows", "SQL", "Action"];

const panel = byId("activity-panel", HTMLElement);
/** @type {Activity} */
let shown = { user: null, running: [] };
/** @type {string[]} Why the last kill failed. */
let trouble = [];

/** @param {AbortSignal} signal */
export async function refreshActivity(signal) {
  shown = await ask("/v1/activity", signal);
  draw();
}

function draw() {
  const { user, running } = shown;
  const headings = COLUMNS.map((name) => h("th", { scope: "col" }, name));
  const table = h("table", {}, h("thead", {}, h("tr", {}, ...headings)), h("tbody", {}, ...running.map(taskRow)));
  patch(
    panel,
    warnings(trouble),
    h(
      "div",
      { class: "card" },
      h("h2", {}, "Running on this peer"),
      user === null
        ? note("To see what has run: ", h("code", {}, "trawl audit"))
        : note("As the user ", peerName(user), ", you see only your own statements."),
      running.length > 0 ? scroller("Running", table) : note("Nothing is running."),
    ),
  );
}

/** @param {Running} task */
const whose = ({ asker, user }) => (user === null ? asker : `${user} at ${asker}`);

/** @param {Running} task */
function taskRow(task) {
  const texts = [
    `${task.id}`,
    whose(task),
    task.kind,
    task.state,
    duration(task.elapsed_ms),
    duration(task.processor_ms),
    whole(task.rows),
    task.sql ?? task.tables.join(", "),
  ];
  const button = h("button", { "data-id": task.id, "aria-label": `Kill ${task.id}` }, "Kill");
  return h("tr", {}, ...texts.map((text) => h("td", {}, wrapping(text))), h("td", {}, button));
}

panel.addEventListener("click", async (event) => {
  const id = Number(around(event, "button")?.getAttribute("data-id"));
  const task = shown.running.find((other) => other.id === id);
  // A refresh may have moved another row under the pointer.
  if (!task || !confirm(`Kill ${task.kind} ${id} of ${whose(task)}?`)) return;
  try {
    await remove(`/v1/activity/${id}`);
    shown.running = shown.running.filter((other) => other.id !== id);
    trouble = [];
  } catch (error) {
    trouble = [`Not killed: ${messageOf(error)}.`];
  }
  draw();
});
