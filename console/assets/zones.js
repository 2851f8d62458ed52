// A CAN: the triangles that tile the half square above the diagonal.

import { svg } from "./dom.js";
import { count } from "./format.js";
import { keptInside, textWidth } from "./text.js";

/** @import { Peer, Point } from "./types.js" */

const [SIDE, MARGIN] = [600, 20];
const [LARGEST_NAME, SMALLEST_NAME] = [20, 9];
/** Names in smaller zones would crowd the picture, even where they fit. */
const SMALLEST_NAMED_RADIUS = 14;

/**
 * @param {Peer[]} peers
 * @param {Peer | undefined} chosen
 */
export function zones(peers, chosen) {
  const placed = peers.filter((peer) => peer.zones.length > 0);
  const shapes = placed.map((peer) => svg(
    "g",
    // Neighbours on the curve of keys get neighbouring hues.
    { "data-peer": peer.name, class: peer === chosen && "chosen", style: `--key: ${peer.keys?.from ?? 0}` },
    svg("title", {}, peer.name),
    ...peer.zones.map((zone) => svg("polygon", { points: zone.map(onScreen).join(" ") })),
  ));
  const side = SIDE + 2 * MARGIN;
  const label = `The zones of ${count(placed.length, "peer")}`;
  return svg(
    "svg",
    { class: "zones", viewBox: `0 0 ${side} ${side}`, role: "img", "aria-label": label },
    ...shapes,
    ...placed.map((peer) => name(peer, peer === chosen)),
  );
}

/**
 * @param {Point} point
 * @returns {Point}
 */
const onScreen = ([x, y]) => [MARGIN + x * SIDE, MARGIN + (1 - y) * SIDE];

/**
 * The name goes in the peer's largest zone, if it fits or the peer is chosen.
 * @param {Peer} peer
 * @param {boolean} isChosen
 */
function name(peer, isChosen) {
  const circles = peer.zones.map((zone) => incircle(zone.map(onScreen)));
  const { x, y, radius } = circles.reduce((a, b) => (b.radius > a.radius ? b : a));
  const aspect = textWidth(peer.name, LARGEST_NAME) / LARGEST_NAME;
  const fitting = Math.min((1.8 * radius) / aspect, radius, LARGEST_NAME);
  const size = isChosen ? Math.min(Math.max(fitting, 13), SIDE / aspect) : fitting;
  const middle = keptInside(x, aspect * size + MARGIN, SIDE + 2 * MARGIN);
  const fits = radius >= SMALLEST_NAMED_RADIUS && fitting >= SMALLEST_NAME;
  return (fits || isChosen) && svg("text", { x: middle, y, style: `font-size: ${size}px` }, peer.name);
}

/** @param {Point[]} triangle */
function incircle([[ax, ay], [bx, by], [cx, cy]]) {
  const a = Math.hypot(bx - cx, by - cy);
  const b = Math.hypot(ax - cx, ay - cy);
  const c = Math.hypot(ax - bx, ay - by);
  const perimeter = a + b + c || 1;
  return {
    x: (a * ax + b * bx + c * cx) / perimeter,
    y: (a * ay + b * by + c * cy) / perimeter,
    radius: Math.abs((bx - ax) * (cy - ay) - (cx - ax) * (by - ay)) / perimeter,
  };
}
