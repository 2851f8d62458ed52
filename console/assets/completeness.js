// Says whose rows an answer has. The word, the colour and the hatching each say it on their own.

import { h } from "./dom.js";
import { absence, bytes, count, duration, percent, rough, whole } from "./format.js";
import { peerName, scroller } from "./parts.js";

/** @import { Completeness, MissingOwner, Summary } from "./types.js" */

/**
 * @param {Completeness} completeness
 * @param {Summary["stats"]} stats
 */
export function completenessBar(completeness, stats) {
  const { status, missing, stale } = completeness;
  const byWeight = [...missing].sort((a, b) => (b.estimated_rows ?? -1) - (a.estimated_rows ?? -1));
  const owners = [
    ...byWeight.map((owner) => h("li", {}, peerName(owner.name), ` is missing: ${whyMissing(owner)}`)),
    ...stale.map(({ name, source, age_ms }) =>
      h("li", {}, peerName(name), ` is from a ${source} copy, as of ${duration(age_ms)} ago`)),
  ];
  const cost = stats && `${count(stats.owners_asked, "owner")} asked, ` +
    `${count(stats.messages, "message")}, ${bytes(stats.bytes)} moved, ${rough(stats.elapsed_ms)} ms`;
  return h(
    "div",
    { class: "card completeness", "data-status": status },
    h(
      "p",
      { class: "row" },
      h("strong", { class: "status" }, status),
      h("span", {}, headline(completeness)),
      h("span", { class: "quiet end" }, cost),
    ),
    meter(completeness),
    owners.length > 0 && scroller("Owners that did not answer", h("ul", {}, ...owners)),
    outlook(completeness),
  );
}

/** @param {Completeness} completeness */
function headline({ status, owners, missing, stale, estimated_share: share }) {
  const all = count(owners, "owner");
  if (status === "complete") return `${whole(owners)} of ${all}`;
  if (status === "stale") return `Copies spoke for ${whole(stale.length)} of ${all}`;
  const rows = share === null ? "" : `, about ${percent(share)} of the matching rows`;
  return `${whole(Math.max(owners - missing.length, 0))} of ${all}${rows}`;
}

/**
 * It is drawn by owners, which are known exactly, and not by rows, which are estimated.
 * @param {Completeness} completeness
 */
function meter({ owners, missing, stale }) {
  const parts = Object.entries({
    answered: owners - missing.length - stale.length,
    copied: stale.length,
    missing: missing.length,
  }).filter(([, number]) => number > 0);
  const label = `Owners: ${parts.map(([kind, number]) => `${number} ${kind}`).join(", ")}`;
  const spans = parts.map(([kind, number]) => h("span", { class: kind, style: `flex-grow: ${number}` }));
  return h("div", { class: "meter", role: "img", "aria-label": label, title: label }, ...spans);
}

/** @param {MissingOwner} owner */
function whyMissing(owner) {
  const rows = owner.estimated_rows === null ? "" : `; about ${count(owner.estimated_rows, "row")}`;
  return `${owner.reason}${owner.reason === "offline" ? absence(owner) : ""}${rows}`;
}

/** @param {Completeness} completeness */
function outlook({ forecast, missing }) {
  const unknown = missing.filter((owner) => owner.reason === "offline" && owner.expected_back_ms === null);
  const sentences = [
    forecast && `Expect ${percent(forecast.hour)} within an hour, ${percent(forecast.day)} within a day, ` +
      `${percent(forecast.week)} within a week.`,
    unknown.length > 0 && `Too little history to say when ${count(unknown.length, "owner")} will be back.`,
  ].filter(Boolean);
  return sentences.length > 0 && h("p", { class: "quiet" }, sentences.join(" "));
}
