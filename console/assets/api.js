// Requests to the peer. The token travels in a header and never in a cookie, so another site has nothing to
// ride on.

/** In session storage, which belongs to this tab and this origin, port included. */
const TOKEN_KEY = "token";
/** A suspended peer accepts connections and never replies. */
const PATIENCE_MS = 20_000;

/** Says `refused` when the peer does not take the token. */
export const tokenEvents = new EventTarget();

/** The peer's own account of a failure. */
export class Refusal extends Error {
  /** @type {number | undefined} Where in the SQL, in characters from 1. */
  position;
}

export const hasToken = () => sessionStorage.getItem(TOKEN_KEY) !== null;

/** @param {string} token */
export const keepToken = (token) => sessionStorage.setItem(TOKEN_KEY, token);

/**
 * Trades the one-time code of `trawl console` for the token.
 * @param {string} code
 */
export async function redeem(code) {
  const response = await reach("/console/session", { method: "POST", body: JSON.stringify({ code }) });
  if (response.status === 401) throw new Refusal("That link has been used, or is over two minutes old.");
  if (!response.ok) throw await refusal(response);
  keepToken((await response.json()).token);
}

/**
 * A POST if there is a body, and else a GET. Any reply but a success is thrown.
 * @param {string} path
 * @param {AbortSignal} signal
 * @param {object} [body]
 */
export async function send(path, signal, body) {
  const headers = { Authorization: `Bearer ${sessionStorage.getItem(TOKEN_KEY)}` };
  const method = body ? "POST" : "GET";
  const response = await reach(path, { method, headers, signal, body: JSON.stringify(body) });
  if (response.ok) return response;
  if (response.status === 401) {
    sessionStorage.removeItem(TOKEN_KEY);
    tokenEvents.dispatchEvent(new Event("refused"));
  }
  throw await refusal(response);
}

/**
 * The same for JSON without rows, whose numbers may safely become doubles.
 * @template T
 * @param {string} path
 * @param {AbortSignal} signal
 * @param {object} [body]
 * @returns {Promise<T>}
 */
export async function ask(path, signal, body) {
  const response = await send(path, AbortSignal.any([signal, AbortSignal.timeout(PATIENCE_MS)]), body);
  return response.json();
}

/**
 * @param {string} path
 * @param {RequestInit} request
 */
async function reach(path, request) {
  try {
    return await fetch(path, { ...request, cache: "no-store" });
  } catch (cause) {
    throw new Error("the peer does not answer", { cause });
  }
}

/** @param {Response} response */
async function refusal(response) {
  const failure = await response.json().catch(() => null);
  const message = failure?.error?.message ?? `the peer replied with status ${response.status}`;
  return Object.assign(new Refusal(message), { position: failure?.error?.position });
}
