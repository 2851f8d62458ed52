// Signs in, and shows the panel that the address names.

import { ask, hasToken, keepToken, redeem, tokenEvents } from "./api.js";
import { refreshCells } from "./cells.js";
import { byId } from "./dom.js";
import { messageOf } from "./format.js";
import { refreshLoad } from "./load.js";
import { refreshOverlay } from "./overlay.js";
import { poll, stopPolling } from "./poll.js";
import { focusEditor } from "./query.js";
import { refreshTables } from "./tables.js";
import { refreshViews } from "./views.js";

/** @import { Status } from "./types.js" */

const PANELS = new Map([
  ["query", refreshTables],
  ["overlay", refreshOverlay],
  ["cells", refreshCells],
  ["load", refreshLoad],
  ["views", refreshViews],
]);
const WRONG_TOKEN = "The peer does not accept that token.";

const token = byId("token", HTMLInputElement);
const peerName = byId("peer-name", HTMLElement);

/** @param {boolean} isSignedIn */
function showPage(isSignedIn) {
  byId("sign-in", HTMLElement).hidden = isSignedIn;
  byId("console", HTMLElement).hidden = !isSignedIn;
}

/** @param {string} trouble */
function showSignIn(trouble) {
  stopPolling();
  showPage(false);
  byId("sign-in-trouble", HTMLElement).textContent = trouble;
  token.focus();
}

function showPanel() {
  const chosen = PANELS.has(location.hash.slice(1)) ? location.hash.slice(1) : "query";
  showPage(true);
  for (const link of byId("panels", HTMLElement).querySelectorAll("a")) {
    link.ariaCurrent = link.hash === `#${chosen}` ? "page" : null;
  }
  for (const [name, refresh] of PANELS) {
    byId(`${name}-panel`, HTMLElement).hidden = name !== chosen;
    if (name === chosen) poll((signal) => introduce(signal).then(() => refresh(signal)));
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
  if (hasToken()) showPanel();
  else showSignIn(trouble);
}

byId("sign-in-form", HTMLFormElement).addEventListener("submit", (event) => {
  event.preventDefault();
  const pasted = token.value.trim().replaceAll('"', "");
  token.value = "";
  // Anything else could not be sent in a header.
  if (!/^[!-~]+$/.test(pasted)) return showSignIn(WRONG_TOKEN);
  keepToken(pasted);
  showPanel();
  focusEditor();
});

byId("sign-out", HTMLButtonElement).addEventListener("click", () => {
  sessionStorage.clear();
  location.reload();
});

tokenEvents.addEventListener("refused", () => showSignIn(WRONG_TOKEN));
addEventListener("hashchange", followAddress);
document.addEventListener("visibilitychange", () => hasToken() && showPanel());

await followAddress();
focusEditor();
