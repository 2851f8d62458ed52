// Shortens, wraps and measures text without splitting what a reader sees as one character.

const GRAPHEMES = new Intl.Segmenter("en", { granularity: "grapheme" });
/** The longest emoji take 15 UTF-16 units. Only a pile of accents takes more. */
const MAX_UNITS = 32;

const canvas = new OffscreenCanvas(1, 1).getContext("2d");

/**
 * The start of a text, up to so many characters.
 * @param {string} text
 * @param {number} length
 */
export function head(text, length) {
  if (text.length <= length) return text;
  const bounded = text.slice(0, length * MAX_UNITS);
  let seen = 0;
  for (const { index } of GRAPHEMES.segment(bounded)) {
    if (seen++ === length) return text.slice(0, index);
  }
  return bounded.replace(/[\uD800-\uDBFF]$/, "");
}

/**
 * The same, with an ellipsis if there is more.
 * @param {string} text
 * @param {number} length
 */
export function shortened(text, length) {
  const start = head(text, length);
  return start.length < text.length ? `${start}…` : text;
}

/**
 * As SQLite's `length` counts them.
 * @param {string} text
 */
export function codePoints(text) {
  let pairs = 0;
  for (let at = 0; at < text.length; at++) pairs += Number((text.codePointAt(at) ?? 0) > 0xffff);
  return text.length - pairs;
}

/**
 * Lines of up to so many characters, broken after punctuation where there is some.
 * @param {string} text
 * @param {number} length
 */
export function wrapped(text, length) {
  const lines = [];
  for (let rest = text; rest;) {
    const full = head(rest, length);
    const line = full === rest ? full : (/^.+[-_. ]/su.exec(full)?.[0] ?? full);
    lines.push(line);
    rest = rest.slice(line.length);
  }
  return lines;
}

/**
 * In pixels, in the page's font. Text in SVG does not wrap or keep within bounds by itself.
 * @param {string} text
 * @param {number} size
 */
export function textWidth(text, size) {
  if (!canvas) return text.length * size;
  canvas.font = `${size}px system-ui, sans-serif`;
  return canvas.measureText(text).width;
}

/**
 * The nearest place for the middle of a text at which all of it is in the picture.
 * @param {number} x
 * @param {number} width The text's.
 * @param {number} pictureWidth
 */
export function keptInside(x, width, pictureWidth) {
  return Math.max(width / 2, Math.min(x, pictureWidth - width / 2));
}
