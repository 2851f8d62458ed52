// Keeps the visible panel live, and says so when it is not. Most refreshes ask every peer, so there is one at
// a time, and none unseen.

import { ping } from "./api.js";
import { byId } from "./dom.js";
import { clock, messageOf } from "./format.js";

/** @typedef {(signal: AbortSignal) => Promise<void>} Refresh */

const PAUSE_MS = 3000;
/** A panel that comes into view with older contents is faded until it has been refreshed. */
const FRESH_MS = 10_000;

const notLive = byId("not-live", HTMLElement);
/** @type {Map<HTMLElement, number>} When each panel was last refreshed. */
const refreshedAt = new Map();
/** @type {HTMLElement | undefined} */
let visible;
let polling = new AbortController();
let [isPinging, isReachable] = [false, true];
/** Why the visible panel's last refresh failed. */
let failure = "";

export function stopPolling() {
  polling.abort();
}

/**
 * Takes the place of whatever was polled before.
 * @param {HTMLElement} panel
 * @param {Refresh} refresh
 */
export async function poll(panel, refresh) {
  stopPolling();
  polling = new AbortController();
  const { signal } = polling;
  visible = panel;
  panel.classList.toggle("outdated", Date.now() - (refreshedAt.get(panel) ?? Infinity) > FRESH_MS);
  showTrouble();
  keepPinging();
  while (!signal.aborted && !document.hidden) {
    const trouble = await refresh(signal).then(() => "", messageOf);
    if (signal.aborted) return;
    failure = trouble;
    if (!trouble) {
      refreshedAt.set(panel, Date.now());
      panel.classList.remove("outdated");
    }
    showTrouble();
    await pause();
  }
}

/**
 * A refresh may rightly be slow, and is dropped with its panel. So whether the peer runs at all is asked apart.
 */
async function keepPinging() {
  if (isPinging) return;
  isPinging = true;
  while (!polling.signal.aborted && !document.hidden) {
    isReachable = await ping();
    showTrouble();
    await pause();
  }
  isPinging = false;
}

const pause = () => new Promise((resolve) => setTimeout(resolve, PAUSE_MS));

function showTrouble() {
  const cause = isReachable ? failure : "the peer does not answer";
  const time = visible && refreshedAt.get(visible);
  const age = time ? ` What is shown is as of ${clock(time)}.` : "";
  const text = cause && `Not live: ${cause}.${age} Trying again…`;
  // An alert is read out whenever it is set.
  if (notLive.textContent !== text) notLive.textContent = text;
}
