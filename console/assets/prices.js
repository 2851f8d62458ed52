// Each view's price, fetched one at a time beside the panel's refreshes, which it would otherwise hold up.

import { ask } from "./api.js";
import { messageOf } from "./format.js";

/** @import { Estimate, View } from "./types.js" */

/**
 * @typedef {object} Price
 * @property {{estimate: Estimate, at: number}} [latest] It is kept when a later attempt fails.
 * @property {string} [failure]
 * @property {number} expires
 */

/** Pricing makes every owner scan its table, and the series move by one step in this time. */
const PRICE_LIFE_MS = 300_000;
const FAILURE_LIFE_MS = 15_000;
/** A little more than the peer allows the owners. */
const TIMEOUT_MS = 135_000;

/** @type {Map<string, Price>} By the request that gave it. */
const prices = new Map();
let isPricing = false;

/** @param {View} view */
function request({ mode, sql, copies }) {
  return { [mode]: [sql], alone: true, caps: mode === "replicated" ? { copies } : {} };
}

/** @param {View} view */
const keyOf = (view) => JSON.stringify(request(view));

/** @param {View} view */
export const priceOf = (view) => prices.get(keyOf(view));

/**
 * Renews the prices that are due, and forgets those of other views.
 * @param {View[]} views
 * @param {AbortSignal} signal
 * @param {() => void} onPrice
 */
export async function renewPrices(views, signal, onPrice) {
  if (isPricing) return;
  isPricing = true;
  const wanted = new Set(views.map(keyOf));
  for (const key of prices.keys()) if (!wanted.has(key)) prices.delete(key);
  try {
    for (const view of views) {
      if (Date.now() < (priceOf(view)?.expires ?? 0)) continue;
      const price = await fetchPrice(view, signal);
      if (signal.aborted) return;
      prices.set(keyOf(view), price);
      onPrice();
    }
  } finally {
    isPricing = false;
  }
}

/**
 * @param {View} view
 * @param {AbortSignal} signal
 * @returns {Promise<Price>}
 */
async function fetchPrice(view, signal) {
  try {
    /** @type {Estimate} */
    const estimate = await ask("/v1/views/estimate", signal, request(view), TIMEOUT_MS);
    return { latest: { estimate, at: Date.now() }, expires: Date.now() + PRICE_LIFE_MS };
  } catch (error) {
    return { ...priceOf(view), failure: messageOf(error), expires: Date.now() + FAILURE_LIFE_MS };
  }
}
