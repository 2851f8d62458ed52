// Small pieces that several panels share.

import { h } from "./dom.js";

/** @import { Child } from "./dom.js" */

/** A table's cell with more than this wraps. */
const UNWRAPPED_LENGTH = 28;

/** @param {Record<string, string>} values By their labels. */
export function facts(values) {
  const pairs = Object.entries(values).map(([label, value]) =>
    h("div", {}, h("dt", {}, label), h("dd", {}, value)));
  return h("dl", { class: "facts" }, ...pairs);
}

/**
 * It is there even when empty, so that its neighbours keep their places in a `patch`.
 * @param {string[]} messages
 */
export function warnings(messages) {
  return h("ul", { class: "notice warn" }, ...messages.map((message) => h("li", {}, message)));
}

/** @param {...Child} children */
export function note(...children) {
  return h("p", { class: "quiet" }, ...children);
}

/**
 * A peer's name is isolated, so that right-to-left text in it cannot reorder the sentence around it.
 * @param {string} name
 */
export function peerName(name) {
  return h("bdi", { class: "name" }, name);
}

/**
 * The contents of a table's cell. Only long text wraps, or a wide table would squeeze every number.
 * @param {string} text
 * @param {Child} [suffix]
 */
export function wrapping(text, suffix) {
  return text.length > UNWRAPPED_LENGTH ? h("div", { class: "long" }, text, suffix) : text;
}

/**
 * A box that scrolls, by keyboard too.
 * @param {string} label
 * @param {...Child} children
 */
export function scroller(label, ...children) {
  return h("div", { class: "scroller", tabindex: 0, role: "region", "aria-label": label }, ...children);
}

/**
 * @param {string} title
 * @param {string} command What makes one.
 */
export function nothingYet(title, command) {
  return h("div", { class: "card" }, h("h2", {}, title), note("To add one: ", h("code", {}, command)));
}

/**
 * A horizontal bar.
 * @param {number} from A share of the track's length.
 * @param {number} to
 */
export function bar(from, to) {
  const style = `left: ${from * 100}%; width: ${(to - from) * 100}%`;
  return h("span", { class: "track" }, h("span", { class: "bar", style }));
}
