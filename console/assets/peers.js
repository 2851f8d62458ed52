// How this peer is reached, and how it reaches each of the others.

import { ask } from "./api.js";
import { byId, h, patch } from "./dom.js";
import { absence, bytes, rough, whole } from "./format.js";
import { facts, note, scroller, warnings, wrapping } from "./parts.js";

/** @import { Owner, Peers, Status } from "./types.js" */

const COLUMNS = ["Name", "State", "Reach", "Round trip", "Version", "Address", "Role", "Groups"];
const BY_NAME = new Intl.Collator("en", { numeric: true });

const panel = byId("peers-panel", HTMLElement);

/** @param {AbortSignal} signal */
export async function refreshPeers(signal) {
  /** @type {[Status, Peers]} */
  const [status, { peers }] = await Promise.all([ask("/v1/status", signal), ask("/v1/peers", signal)]);
  peers.sort((a, b) => BY_NAME.compare(a.name, b.name));
  const headings = COLUMNS.map((name) => h("th", { scope: "col" }, name));
  const body = h("tbody", {}, ...peers.map((owner) => ownerRow(owner, owner.id === status.id)));
  patch(
    panel,
    warnings(status.warnings),
    accessCard(status.access),
    h(
      "div",
      { class: "card" },
      h("h2", {}, "Peers"),
      note("To try one now: ", h("code", {}, "trawl ping NAME")),
      scroller("Peers", h("table", {}, h("thead", {}, h("tr", {}, ...headings)), body)),
    ),
  );
}

/** @param {Status["access"]} access */
function accessCard({ dialable, relays, offers_relay, relays_for, relayed_bytes }) {
  /** @type {Record<string, string>} */
  const values = { "Can be dialled": dialable ? "yes" : "no" };
  if (!dialable || relays.length > 0) values["Its relays"] = relays.join(", ") || "none";
  if (offers_relay) {
    values["Peers that it relays for"] = whole(relays_for.length);
    values["Relayed so far"] = bytes(relayed_bytes);
  }
  return h("div", { class: "card" }, h("h2", {}, "This peer"), facts(values));
}

/**
 * @param {Owner} owner
 * @param {boolean} isThisPeer
 */
function ownerRow(owner, isThisPeer) {
  const texts = [
    owner.name,
    owner.online ? "online" : `offline${absence(owner)}`,
    isThisPeer ? "this peer" : reach(owner),
    owner.round_trip_ms === null ? "" : `${rough(owner.round_trip_ms)} ms`,
    owner.version ?? "",
    owner.dialable ? owner.address : "cannot be dialled",
    owner.role,
    owner.groups.join(", "),
  ];
  return h("tr", {}, ...texts.map((text) => h("td", {}, wrapping(text))));
}

/** @param {Owner} owner */
function reach({ relay, transport }) {
  if (relay !== null) return `relayed by ${relay}`;
  return transport === null ? "" : `direct over ${transport}`;
}
