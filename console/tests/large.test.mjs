import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { BY_PRIORITY, PHONE, openConsole, overflow, run, screenshot, setUp, showPanel } from "./harness.mjs";
import { network, partialReply } from "./mocks.mjs";

const PANELS = ["Query", "Peers", "Overlay", "Cells", "Load", "Views", "Activity"];

async function runPartial(page, replies) {
  const body = partialReply(replies["/v1/peers"].peers.filter((owner) => !owner.online), 256);
  await page.route("**/v1/query", (route) => route.fulfill({ body }));
  return run(page, "SELECT count(*) AS n FROM orders");
}

async function tabTo(page, target) {
  for (let presses = 0; presses < 40; presses++) {
    if (await target.evaluate((element) => element === document.activeElement)) return;
    await page.keyboard.press("Tab");
  }
  assert.fail(`Tab does not reach ${target}`);
}

describe("256 peers", () => {
  setUp();

  for (const [kind, size] of [["baton", 32], ["baton", 256], ["can", 256]]) {
    test(`each of ${size} peers is in the picture of ${kind}, or beside it`, async () => {
      const page = await openConsole({ replies: network({ kind, size, offline: 6 }) });
      const panel = await showPanel(page, "Overlay");
      assert.equal(await panel.locator("[data-peer]").count(), size - 6);
      assert.equal(await panel.locator(".offline li", { hasText: "3 h, usually back by" }).count(), 6);
      await panel.locator('[data-peer="p21"] :is(circle, polygon)').dispatchEvent("click");
      assert.equal(await panel.locator(".online dd").first().textContent(), "p21");
      await screenshot(page, `${kind}-${size}`);
    });
  }

  test("cells, load and the week are drawn", async () => {
    const page = await openConsole({ replies: network(), colorScheme: "dark" });
    assert.equal(await (await showPanel(page, "Cells")).locator(".heat-map .hot").count(), 21);
    await screenshot(page, "cells-256");
    assert.equal(await (await showPanel(page, "Load")).locator(".loads li").count(), 244);
    await screenshot(page, "load-256");
    const views = await showPanel(page, "Views");
    await views.getByRole("img", { name: "Bandwidth in the coming week" }).waitFor();
    assert.match(await views.locator("figcaption").first().textContent(), /peak 155 KiB\/s/);
    await screenshot(page, "views-256");
  });

  test("every missing owner is named, and nearly all is not 100%", async () => {
    const replies = network({ offline: 100 });
    const page = await openConsole({ replies });
    assert.match(await runPartial(page, replies), /^partial156 of 256 owners, about 99% of/);
    assert.equal(await page.locator(".completeness li").count(), 100);
    await screenshot(page, "partial-256");
  });

  test("the keyboard reaches everything, and keeps its place through a refresh", async () => {
    const page = await openConsole({ replies: network() });
    const { keyboard } = page;
    await keyboard.type("SELECT 1");
    await keyboard.press("Control+Enter");
    await tabTo(page, page.getByRole("button", { name: "Download CSV" }));
    await Promise.all([page.waitForEvent("download"), keyboard.press("Enter")]);
    await tabTo(page, page.getByRole("button", { name: "p-column" }));
    await keyboard.press("Enter");
    assert.equal(await page.getByLabel("SQL").inputValue(), 'SELECT 1 "p-column"');

    await tabTo(page, page.getByRole("link", { name: "Overlay" }));
    await keyboard.press("Enter");
    await tabTo(page, page.getByLabel("Online peers"));
    await keyboard.press("End");
    await page.waitForResponse("**/v1/peers");
    await keyboard.press("ArrowUp");
    await page.locator('.chosen[data-peer="p242"]').waitFor();

    await tabTo(page, page.getByRole("link", { name: "Cells" }));
    await keyboard.press("Enter");
    await tabTo(page, page.getByRole("slider"));
    for (const key of ["Home", "ArrowDown", "ArrowRight"]) await keyboard.press(key);
    assert.match(await page.getByRole("slider").getAttribute("aria-valuetext"), /^Cell 33: /);
  });

  test("every panel fits a phone", async () => {
    const page = await openConsole({ replies: network(), ...PHONE });
    await run(page, BY_PRIORITY);
    for (const name of PANELS) {
      await showPanel(page, name);
      if (name === "Views") await page.locator(".figures").waitFor();
      assert.equal(await overflow(page), 0, name);
      await screenshot(page, `phone-${name.toLowerCase()}`);
    }
  });

  for (const kind of ["baton", "can"]) {
    test(`long names full of markup stay text and in bounds on ${kind}`, async () => {
      const name = (at) => `"><img src=x onerror=alert(1)>${"W".repeat(26)}${at}`;
      const replies = network({ kind, size: 20, name });
      const page = await openConsole({ replies, ...PHONE });
      await runPartial(page, replies);
      for (const title of PANELS) {
        const panel = await showPanel(page, title);
        assert.match(await panel.textContent(), /<img src=x/);
        assert.equal(await panel.locator("img").count(), 0);
        assert.equal(await overflow(page), 0, title);
      }
    });
  }
});
