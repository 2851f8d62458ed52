// The overlay as a picture, with the peers that are in it and those that are not.

import { ask } from "./api.js";
import { around, byId, h, patch } from "./dom.js";
import { absence, rough, whole } from "./format.js";
import { facts, note, peerName, scroller, warnings } from "./parts.js";
import { tree } from "./tree.js";
import { zones } from "./zones.js";

/** @import { Overlay, Peer, Peers } from "./types.js" */

const BY_NAME = new Intl.Collator("en", { numeric: true });
const KINDS = {
  baton: { title: "BATON tree", picture: tree, legend: "Keys run from left to right, or clockwise." },
  can: { title: "CAN zones", picture: zones, legend: "A range is a point: low end across, high end up." },
};

const panel = byId("overlay-panel", HTMLElement);

/** @type {{overlay: Overlay, absences: Peers["peers"]} | undefined} */
let latest;
let chosenName = "";

/** @param {AbortSignal} signal */
export async function refreshOverlay(signal) {
  /** @type {Overlay} */
  const overlay = await ask("/v1/overlay", signal);
  /** @type {Peers} */
  const owners = overlay.peers.every((peer) => peer.online) ? { peers: [] } : await ask("/v1/peers", signal);
  overlay.peers.sort((a, b) => BY_NAME.compare(a.name, b.name));
  latest = { overlay, absences: owners.peers };
  draw();
}

function draw() {
  if (!latest) return;
  const { overlay, absences } = latest;
  const { title, picture, legend } = KINDS[overlay.kind];
  const online = overlay.peers.filter((peer) => peer.online);
  const offline = overlay.peers.filter((peer) => !peer.online);
  const chosen = online.find((peer) => peer.name === chosenName) ?? online.at(0);
  const unplaced = online.filter((peer) => !peer.node && peer.zones.length === 0);
  patch(
    panel,
    h(
      "div",
      { class: "card" },
      h("h2", {}, title),
      warnings(unplaced.map(({ name }) => `${name} is between two places`)),
      scroller(title, picture(online, chosen)),
      note(legend),
    ),
    h("div", { class: "stack" }, offlineCard(offline, absences), onlineCard(online, chosen)),
  );
  const list = panel.querySelector("select");
  if (list && chosen && list.value !== chosen.name) list.value = chosen.name;
}

/**
 * @param {Peer[]} offline
 * @param {Peers["peers"]} absences
 */
function offlineCard(offline, absences) {
  const items = offline.map(({ name }) => {
    const known = absences.find((owner) => owner.name === name);
    const away = ` offline${known ? absence(known) : ""}`;
    return h("li", {}, peerName(name), h("span", { class: "quiet" }, away));
  });
  return h(
    "div",
    { class: "card offline" },
    h("h2", {}, `${whole(offline.length)} offline`),
    items.length > 0 && scroller("Offline peers", h("ul", {}, ...items)),
    note(items.length > 0 ? "They have no place in the picture." : "Every owner answers."),
  );
}

/**
 * The list is the keyboard's way into the picture: one tab stop, with arrows and search by typing.
 * @param {Peer[]} online
 * @param {Peer | undefined} chosen
 */
function onlineCard(online, chosen) {
  const options = online.map(({ name }) => h("option", { value: name }, name));
  return h(
    "div",
    { class: "card online" },
    h("h2", {}, `${whole(online.length)} online`),
    h("select", { size: 8, "aria-label": "Online peers" }, ...options),
    h("div", { "aria-live": "polite" }, chosen && place(chosen)),
  );
}

/** @param {Peer} peer */
function place({ name, keys, node }) {
  return facts({
    Peer: name,
    ...(node && { Place: `level ${node.level}, number ${node.number + 1}` }),
    ...(keys && {
      Keys: `${keys.from.toFixed(4)} to ${keys.to.toFixed(4)}`,
      Share: `${rough((keys.to - keys.from) * 100)}%`,
    }),
  });
}

/** @param {string | null | undefined} name */
function choose(name) {
  if (!name) return;
  chosenName = name;
  draw();
}

panel.addEventListener("click", (event) => choose(around(event, "[data-peer]")?.getAttribute("data-peer")));
panel.addEventListener("change", () => choose(panel.querySelector("select")?.value));
