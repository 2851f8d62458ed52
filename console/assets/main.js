// Signs in, and shows the panel that the address names.

import { refreshActivity } from "./activity.js";
import { ask, redeem, signIn, signOut } from "./api.js";
import { refreshCells } from "./cells.js";
import { byId } from "./dom.js";
import { focusEditor, forgetDraft } from "./editor.js";
import { messageOf } from "./format.js";
import { refreshLoad } from "./load.js";
import { refreshOverlay } from "./overlay.js";
import { refreshPeers } from "./peers.js";
import { poll, stopPolling } from "./poll.js";
import { cancelRun } from "./query.js";
import { hasExpired, sessionEvents, sessionToken } from "./session.js";
import { refreshTables } from "./tables.js";
import { refreshViews } from "./views.js";

/** @import { Status } from "./types.js" */

const PANELS = new Map([
  ["query", refreshTables],
  ["peers", refreshPeers],
  ["overlay", refreshOverlay],
  ["cells", refreshCells],
  ["load", refreshLoad],
  ["views", refreshViews],
  ["activity", refreshActivity],
]);
const EXPIRED = "The session has ended: it was over 12 hours old, the peer has restarted, " +
  "or its user has been removed. Sign in again.";
const UNCONFIRMED = "This browser is signed out, but the peer did not confirm it. " +
  "There the session ends within 12 hours, or with a restart.";

const token = byId("token", HTMLInputElement);
const peerName = byId("peer-name", HTMLElement);
const consolePage = byId("console", HTMLElement);
const signInTrouble = byId("sign-in-trouble", HTMLElement);

/** @param {boolean} isSignedIn */
function showPage(isSignedIn) {
  byId("sign-in", HTMLElement).hidden = isSignedIn;
  consolePage.hidden = !isSignedIn;
}

/** @param {string} trouble */
function showSignIn(trouble) {
  showPage(false);
  signInTrouble.textContent = trouble;
  token.focus();
}

function showPanel() {
  // Nothing of an earlier session is to be left in the modules either.
  if (!consolePage.isConnected) return location.reload();
  const chosen = PANELS.has(location.hash.slice(1)) ? location.hash.slice(1) : "query";
  showPage(true);
  for (const link of byId("panels", HTMLElement).querySelectorAll("a")) {
    link.ariaCurrent = link.hash === `#${chosen}` ? "page" : null;
  }
  for (const [name, refresh] of PANELS) {
    const panel = byId(`${name}-panel`, HTMLElement);
    panel.hidden = name !== chosen;
    if (name === chosen) poll(panel, (signal) => introduce(signal).then(() => refresh(signal)));
  }
}

/**
 * Names the peer, once.
 * @param {AbortSignal} signal
 */
async function introduce(signal) {
  if (peerName.textContent) return;
  /** @type {Status} */
  const { name } = await ask("/v1/status", signal);
  peerName.textContent = name;
  document.title = `trawl: ${name}`;
}

async function followAddress() {
  const code = new URLSearchParams(location.hash.slice(1)).get("code");
  let trouble = "";
  if (code !== null) {
    history.replaceState(null, "", location.pathname);
    trouble = await redeem(code).then(() => "", messageOf);
  }
  if (sessionToken()) showPanel();
  else showSignedOut(trouble);
}

/**
 * Leaves no answer in the page. A draft outlives a session that expires, but not signing out.
 * @param {string} trouble
 */
function showSignedOut(trouble) {
  if (!consolePage.hidden) {
    stopPolling();
    cancelRun();
    consolePage.remove();
    document.title = "trawl";
  }
  if (!hasExpired()) forgetDraft();
  showSignIn(trouble || (hasExpired() ? EXPIRED : ""));
}

function onSessionChange() {
  if (!sessionToken()) showSignedOut("");
  else if (consolePage.hidden) {
    showPanel();
    focusEditor();
  }
}

byId("sign-in-form", HTMLFormElement).addEventListener("submit", (event) => {
  event.preventDefault();
  const pasted = token.value.trim().replaceAll('"', "");
  token.value = "";
  signInTrouble.textContent = "";
  signIn(pasted).catch((error) => showSignIn(messageOf(error)));
});

byId("sign-out", HTMLButtonElement).addEventListener("click", async () => {
  if (!(await signOut())) signInTrouble.textContent = UNCONFIRMED;
});

sessionEvents.addEventListener("change", onSessionChange);
addEventListener("hashchange", followAddress);
document.addEventListener("visibilitychange", () => !consolePage.hidden && sessionToken() && showPanel());

await followAddress();
focusEditor();
