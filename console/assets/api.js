// Requests to the peer. The session travels in a header and never in a cookie, so another site has nothing
// to ride on.

import { expireSession, forgetSession, keepSession, sessionToken } from "./session.js";

/** A suspended peer accepts connections and never replies. */
const TIMEOUT_MS = 20_000;
/** For requests that the peer answers without asking others. */
const LOCAL_TIMEOUT_MS = 4000;
const WRONG_TOKEN = "The peer does not accept that token.";

/** The peer's own account of a failure. */
export class Refusal extends Error {
  /** @type {number | undefined} Where in the SQL, in characters from 1. */
  position;
}

/**
 * Trades the one-time code of `trawl console` for a session, which replaces the browser's last one.
 * @param {string} code
 */
export async function redeem(code) {
  const request = { method: "POST", body: JSON.stringify({ code }), signal: AbortSignal.timeout(TIMEOUT_MS) };
  const response = await reach("/console/session", request);
  if (response.status === 401) throw new Refusal("That link has been used, or is over two minutes old.");
  if (!response.ok) throw await refusal(response);
  const { token } = await response.json();
  const replaced = sessionToken();
  keepSession(token);
  if (replaced) await revoke(replaced);
}

/**
 * Uses the peer's token, or a user's, for one request, to get a code.
 * @param {string} token
 */
export async function signIn(token) {
  // Anything else could not be sent in a header.
  if (!/^[!-~]+$/.test(token)) throw new Refusal(WRONG_TOKEN);
  const request = { method: "POST", headers: bearer(token), signal: AbortSignal.timeout(TIMEOUT_MS) };
  const response = await reach("/v1/console", request);
  if (response.status === 401) throw new Refusal(WRONG_TOKEN);
  if (!response.ok) throw await refusal(response);
  await redeem((await response.json()).code);
}

/** Says whether the peer confirmed it. The browser forgets the session at once, either way. */
export async function signOut() {
  const token = sessionToken();
  forgetSession();
  return token === null || revoke(token);
}

/** @param {string} token */
function revoke(token) {
  const signal = AbortSignal.timeout(LOCAL_TIMEOUT_MS);
  const request = { method: "DELETE", headers: bearer(token), keepalive: true, signal };
  return reach("/console/session", request).then(({ ok }) => ok, () => false);
}

/** Whether the peer's process runs. */
export function ping() {
  return reach("/healthz", { signal: AbortSignal.timeout(LOCAL_TIMEOUT_MS) }).then(({ ok }) => ok, () => false);
}

/**
 * A POST if there is a body, and else a GET. Any reply but a success is thrown.
 * @param {string} path
 * @param {AbortSignal} signal
 * @param {object} [body]
 */
export async function send(path, signal, body, method = body ? "POST" : "GET") {
  const token = sessionToken();
  const response = await reach(path, { method, headers: bearer(token), signal, body: JSON.stringify(body) });
  if (response.ok) return response;
  if (response.status === 401) expireSession(token);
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
export async function ask(path, signal, body, timeoutMs = TIMEOUT_MS) {
  const response = await send(path, AbortSignal.any([signal, AbortSignal.timeout(timeoutMs)]), body);
  return response.json();
}

/** @param {string} path */
export function remove(path) {
  return send(path, AbortSignal.timeout(LOCAL_TIMEOUT_MS), undefined, "DELETE");
}

/** @param {string | null} token */
const bearer = (token) => ({ Authorization: `Bearer ${token}` });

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
