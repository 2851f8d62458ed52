// Numbers and times in words, spelled as the command line spells them.

/** @import { Absence, Range } from "./types.js" */

const WHOLE = new Intl.NumberFormat("en");
const ROUGH = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });
const CLOCK = new Intl.DateTimeFormat("en-GB", { timeStyle: "short" });
const SECONDS = new Intl.DateTimeFormat("en-GB", { timeStyle: "medium" });
const CALENDAR = new Intl.DateTimeFormat("en-GB", { dateStyle: "medium", timeStyle: "short" });
const BYTE_UNITS = ["B", "KiB", "MiB", "GiB", "TiB"];
const DAY_MS = 86_400_000;

/** @param {number} value */
export const whole = (value) => WHOLE.format(value);

/** @param {number} value */
export const rough = (value) => ROUGH.format(value);

/**
 * @param {number} number
 * @param {string} noun
 */
export const count = (number, noun) => `${whole(number)} ${noun}${number === 1 ? "" : "s"}`;

/**
 * Only the whole is 100%, however little is missing.
 * @param {number | null} share
 */
export function percent(share) {
  if (share === null) return "unknown";
  return `${share < 1 ? Math.min(Math.round(share * 100), 99) : 100}%`;
}

/** @param {number} size */
export function bytes(size) {
  const power = Math.min(Math.floor(Math.log2(Math.max(size, 1)) / 10), BYTE_UNITS.length - 1);
  return `${rough(size / 1024 ** power)} ${BYTE_UNITS[power]}`;
}

/** @param {number} ms */
export function duration(ms) {
  const seconds = Math.floor(ms / 1000);
  if (seconds < 120) return `${seconds} s`;
  if (seconds < 7200) return `${Math.floor(seconds / 60)} min`;
  if (seconds < 172_800) return `${Math.floor(seconds / 3600)} h`;
  return `${Math.floor(seconds / 86_400)} days`;
}

/**
 * A time in the past, with its date unless that is today's.
 * @param {number} time
 */
export function clock(time) {
  return (new Date(time).toDateString() === new Date().toDateString() ? SECONDS : CALENDAR).format(time);
}

/**
 * What follows the word "offline": ` 3 h, usually back by 08:00`.
 * @param {Absence} owner
 */
export function absence({ last_seen_ms: away, expected_back_ms: wait }) {
  const since = away === null ? "" : ` ${duration(away)}`;
  if (wait === null) return since;
  return `${since}, usually back by ${(wait < DAY_MS ? CLOCK : CALENDAR).format(Date.now() + wait)}`;
}

/** @param {Range} values Its upper bound is not in it. */
export function range({ from, below }) {
  if (from === null) return below === null ? "all" : `below ${below}`;
  return below === null ? `from ${from}` : `${from} to below ${below}`;
}

/** @param {unknown} error */
export const messageOf = (error) => (error instanceof Error ? error.message : String(error));
