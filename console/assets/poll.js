// Keeps the visible panel live. Most refreshes ask every peer, so there is one at a time, and none unseen.

import { byId } from "./dom.js";
import { messageOf } from "./format.js";

/** @typedef {(signal: AbortSignal) => Promise<void>} Refresh */

const PAUSE_MS = 3000;

const notLive = byId("not-live", HTMLElement);
let polling = new AbortController();

export function stopPolling() {
  polling.abort();
}

/**
 * Takes the place of whatever was polled before.
 * @param {Refresh} refresh
 */
export async function poll(refresh) {
  stopPolling();
  polling = new AbortController();
  const { signal } = polling;
  while (!signal.aborted && !document.hidden) {
    const trouble = await refresh(signal).then(() => "", describe);
    // An alert is read out whenever it is set.
    if (!signal.aborted && notLive.textContent !== trouble) notLive.textContent = trouble;
    await new Promise((resolve) => setTimeout(resolve, PAUSE_MS));
  }
}

/** @param {unknown} error */
function describe(error) {
  return `Not live: ${messageOf(error)}. What is shown may be out of date. Trying again…`;
}
