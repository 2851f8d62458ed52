// A BATON tree: in rows while the names fit, and in rings around the root when there are more.

import { svg } from "./dom.js";
import { count } from "./format.js";
import { keptInside, textWidth, wrapped } from "./text.js";

/** @import { Peer, Point } from "./types.js" */
/** @typedef {{peer: Peer, level: number, number: number}} Member */

/**
 * @typedef {object} Layout
 * @property {number} width
 * @property {number} height
 * @property {number} radius
 * @property {(member: Member, rank: number) => Point} place The rank is in key order.
 */

const MAX_IN_ROWS = 32;
const [COLUMN, ROW, RINGS] = [30, 70, 640];
const [LINE_CHARACTERS, LINE_HEIGHT, FONT_SIZE] = [12, 14, 12];

/**
 * @param {Peer[]} peers
 * @param {Peer | undefined} chosen
 */
export function tree(peers, chosen) {
  const members = peers.flatMap((peer) => (peer.node ? [{ peer, ...peer.node }] : []));
  members.sort((a, b) => middle(a) - middle(b));
  const depth = Math.max(0, ...members.map(({ level }) => level));
  const hasNames = members.length <= MAX_IN_ROWS;
  const labels = members.map(({ peer }) => (hasNames ? wrapped(peer.name, LINE_CHARACTERS) : [peer.name]));
  const { width, height, radius, place } = hasNames ? rows(labels, depth) : rings(members.length, depth);
  const points = members.map(place);
  const byPosition = new Map(members.map(({ level, number }, at) => [`${level}/${number}`, points[at]]));

  // During a repair a parent may be absent.
  const edges = members.map(({ level, number }, at) => {
    const parent = byPosition.get(`${level - 1}/${Math.floor(number / 2)}`);
    return parent ? `M${parent}L${points[at]}` : "";
  });
  const nodes = members.map(({ peer }, at) => svg(
    "g",
    { "data-peer": peer.name, class: peer === chosen && "chosen", transform: `translate(${points[at]})` },
    svg("title", {}, peer.name),
    svg("circle", { r: radius }),
  ));
  // The names come last, so that no node covers one.
  const names = members.map(({ peer }, at) => (hasNames || peer === chosen) &&
    label(labels[at], [points[at][0], points[at][1] + radius + FONT_SIZE], width));
  const attributes = {
    class: "tree",
    viewBox: `0 0 ${width} ${height}`,
    // Names stay legible: a narrow screen scrolls, and a wide one does not blow them up.
    style: hasNames && `min-width: ${width * 0.8}px; max-width: ${width * 1.5}px`,
    role: "img",
    "aria-label": `A tree of ${count(members.length, "peer")} on ${count(depth + 1, "level")}`,
  };
  return svg("svg", attributes, svg("path", { d: edges.join("") }), ...nodes, ...names);
}

/**
 * Where a position lies from left to right, from 0 to 1.
 * @param {Member} member
 */
const middle = ({ level, number }) => (number + 0.5) / 2 ** level;

/** @param {string[]} lines */
const widest = (lines) => Math.max(0, ...lines.map((line) => textWidth(line, FONT_SIZE)));

/**
 * @param {string[]} lines
 * @param {Point} point
 * @param {number} pictureWidth
 */
function label(lines, [wanted, y], pictureWidth) {
  const x = keptInside(wanted, widest(lines), pictureWidth);
  return svg("text", {}, ...lines.map((line, at) => svg("tspan", { x, y: y + at * LINE_HEIGHT }, line)));
}

/**
 * @param {string[][]} labels
 * @param {number} depth
 * @returns {Layout}
 */
function rows(labels, depth) {
  const size = labels.length;
  // Two nodes of one level are at least two columns apart.
  const width = Math.max((size + 1) * Math.max(COLUMN, widest(labels.flat()) / 2 + 4), 360);
  const row = ROW + LINE_HEIGHT * Math.max(0, ...labels.map((lines) => lines.length - 1));
  return {
    width,
    height: (depth + 1) * row,
    radius: 9,
    place: ({ level }, rank) => [((rank + 1) * width) / (size + 1), level * row + 24],
  };
}

/**
 * @param {number} size
 * @param {number} depth
 * @returns {Layout}
 */
function rings(size, depth) {
  const centre = RINGS / 2;
  return {
    width: RINGS,
    height: RINGS,
    radius: Math.max(Math.min(1200 / size, 8), 2),
    place({ level }, rank) {
      const [angle, distance] = [((rank + 0.5) / size) * 2 * Math.PI, (level / depth) * (centre - 30)];
      return [centre - distance * Math.sin(angle), centre + distance * Math.cos(angle)];
    },
  };
}
