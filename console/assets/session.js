// The browser's session with the peer, which all its tabs share. The peer's own token is never stored.

/** Local storage belongs to this origin, port included. */
const KEY = "session";
/** Each tab notes for itself what the peer has refused, so that it cannot overwrite another's signing out. */
const REFUSED_KEY = "refused";

/** Says `change` when the session begins or ends, in this tab or another. */
export const sessionEvents = new EventTarget();

export const sessionToken = () => (hasExpired() ? null : localStorage.getItem(KEY));

/** Whether the peer ended the last session, rather than the user. */
export function hasExpired() {
  const token = localStorage.getItem(KEY);
  return token !== null && token === sessionStorage.getItem(REFUSED_KEY);
}

/** @param {string} token */
export function keepSession(token) {
  localStorage.setItem(KEY, token);
  announce();
}

/** @param {string | null} token What the peer refused. Another tab may have signed in anew since. */
export function expireSession(token) {
  if (token === null || token !== sessionToken()) return;
  sessionStorage.setItem(REFUSED_KEY, token);
  announce();
}

export function forgetSession() {
  localStorage.removeItem(KEY);
  sessionStorage.removeItem(REFUSED_KEY);
  announce();
}

function announce() {
  sessionEvents.dispatchEvent(new Event("change"));
}

addEventListener("storage", ({ key }) => (key === KEY || key === null) && announce());
// A page that comes back from the browser's history has heard no such event.
addEventListener("pageshow", ({ persisted }) => persisted && announce());
// A tab that was opened under an earlier release still has the peer's token.
sessionStorage.removeItem("token");
