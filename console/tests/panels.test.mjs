import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { net, openConsole, screenshot, setUp, showPanel } from "./harness.mjs";
import { until } from "./testnet.mjs";

/** Sees five peers in the picture, kills one, and sees it move beside the picture. */
async function watchAPeerDie(picture) {
  const page = await openConsole();
  const panel = await showPanel(page, "Overlay");
  await panel.getByRole("img", { name: `${picture} of 5 peers` }).waitFor();
  await screenshot(page, picture.split(" ")[1]);
  await net.testnet("kill", "p2");
  await panel.getByRole("region", { name: "Offline peers" }).getByText("p2").waitFor();
  await panel.getByRole("img", { name: `${picture} of 4 peers` }).waitFor();
  assert.equal(await panel.locator('[data-peer="p2"]').count(), 0);
  return panel;
}

describe("panels on BATON", () => {
  setUp("baton");

  test("an index gets a heat map", async () => {
    await net.run("index", "add", "orders", "o_totalprice", "--policy", "full");
    await until("all cells are hot", async () =>
      (await net.api("/v1/indexes")).indexes[0].hot.length === 256);
    const page = await openConsole();
    const panel = await showPanel(page, "Cells");
    const map = panel.getByRole("slider", { name: "Cells of orders.o_totalprice" });
    await map.locator(".hot").nth(255).waitFor();
  });

  test("each peer's load is listed", async () => {
    const page = await openConsole();
    const names = (await showPanel(page, "Load")).locator(".loads .name");
    await names.nth(4).waitFor();
    assert.deepEqual((await names.allTextContents()).sort(), ["p0", "p1", "p2", "p3", "p4"]);
    await screenshot(page, "load");
  });

  test("a view without history is not priced at zero", async () => {
    await net.run("view", "add", "prices", "--mode", "replicated", "SELECT o_totalprice FROM orders");
    await net.run("view", "add", "keys", "--mode", "central", "SELECT o_orderkey FROM orders");
    const page = await openConsole();
    const panel = await showPanel(page, "Views");
    await panel.getByText("The week's cost needs a day of history").nth(1).waitFor();
    assert.equal(await panel.locator(".plot").count(), 0);
    await screenshot(page, "views");
  });

  test("only the visible panel is polled, and none in a hidden tab", async () => {
    const page = await openConsole();
    await page.clock.install();
    await showPanel(page, "Load");
    await page.evaluate(() => {
      const original = fetch;
      window.asked = [];
      window.fetch = (path, request) => (window.asked.push(path), original(path, request));
    });
    await page.clock.runFor(5000);
    await until("it asks again", () => page.evaluate(() => window.asked.length > 0));
    const asked = await page.evaluate(() => {
      Object.defineProperty(document, "hidden", { value: true });
      document.dispatchEvent(new Event("visibilitychange"));
      return window.asked.splice(0);
    });
    assert.deepEqual([...new Set(asked)], ["/v1/balance"]);
    await page.clock.runFor(60_000);
    assert.deepEqual(await page.evaluate(() => window.asked), []);
  });

  test("a panel that cannot be refreshed says so, until it can", async () => {
    const page = await openConsole();
    await page.clock.install();
    await showPanel(page, "Load");
    const alert = page.getByText("Not live: the peer does not answer");
    await page.route("**/v1/balance", (route) => route.abort());
    await page.clock.runFor(3000);
    await alert.waitFor();
    await page.unroute("**/v1/balance");
    await page.clock.runFor(3000);
    await alert.waitFor({ state: "hidden" });
  });

  test("the tree closes up without a dead peer", () => watchAPeerDie("A tree"));
});

describe("panels on CAN", () => {
  setUp("can");

  test("the zones close up without a dead peer", async () => {
    const panel = await watchAPeerDie("The zones");
    await panel.locator('[data-peer="p4"] polygon').first().dispatchEvent("click");
    assert.equal(await panel.getByLabel("Online peers").inputValue(), "p4");
  });
});
