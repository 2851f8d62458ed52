import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { PHONE, net, openConsole, run, screenshot, setUp, showPanel } from "./harness.mjs";
import { network } from "./mocks.mjs";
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

  test("each peer's reach, round trip and version are listed", async () => {
    const real = await showPanel(await openConsole(), "Peers");
    await real.getByRole("row", { name: /^p3 online direct over tcp [\d.,]+ ms \d+\.\d+\.\d+ 127/ }).waitFor();
    await real.getByRole("row", { name: /^p0 online this peer/ }).waitFor();
    const page = await openConsole({ replies: network({ size: 8, offline: 1 }) });
    const shop = await showPanel(page, "Peers");
    await shop.getByRole("row", { name: "p2 online relayed by p1 104 ms p-version cannot be dialled member p-group" })
      .waitFor();
    assert.equal(await shop.locator(".facts").textContent(), "Can be diallednoIts relaysp1");
    await screenshot(page, "peers");
  });

  test("a view without history is not priced at zero", async () => {
    await net.run("view", "add", "prices", "--mode", "replicated", "SELECT o_totalprice FROM orders");
    await net.run("view", "add", "keys", "--mode", "central", "SELECT o_orderkey FROM orders");
    const page = await openConsole();
    const panel = await showPanel(page, "Views");
    // Heartbeats from five owners to three holders each, and from four to the store.
    for (const size of ["221 MiB", "59.1 MiB"]) await panel.getByText(`Upkeep alone takes ${size} a week`).waitFor();
    assert.equal(await panel.locator(".plot").count(), 0);
    await screenshot(page, "views");
  });

  test("a broken view says so on its card", async () => {
    await net.api("/v1/query", { sql: "CREATE TABLE notes (body TEXT)" });
    await net.run("share", "notes");
    await net.run("view", "add", "bodies", "--mode", "replicated", "SELECT body FROM notes");
    const page = await openConsole();
    const card = (await showPanel(page, "Views")).locator(".card", { hasText: "bodies" });
    await card.getByText("current", { exact: true }).waitFor();
    await net.run("unshare", "notes");
    await card.getByText("broken").waitFor();
    await card.getByText("no owner shares notes").waitFor();
    assert.doesNotMatch(await card.textContent(), /100%/);
  });

  test("a price shows its age, and is kept when it cannot be renewed", async () => {
    const page = await openConsole({ replies: network() });
    await page.clock.install();
    const panel = await showPanel(page, "Views");
    await panel.getByText(/Priced \d+ s ago/).waitFor();
    const error = { message: "this peer is handling too many requests" };
    await page.route("**/v1/views/estimate", (route) => route.fulfill({ status: 503, json: { error } }));
    await page.clock.setSystemTime(Date.now() + 3.5 * 3_600_000);
    await panel.getByText(`It cannot be priced again: ${error.message}`).waitFor();
    await panel.getByText("Priced 3 h ago").waitFor();
  });

  test("every hot range can be read, and ends below its bound", async () => {
    const replies = network();
    const ranges = Array.from({ length: 20 }, (_, at) => ({ from: `${at}0`, below: `${at}5` }));
    replies["/v1/indexes"].indexes[0].hot_ranges = ranges;
    const panel = await showPanel(await openConsole({ replies }), "Cells");
    await panel.getByText("14 more").click();
    await panel.getByRole("group", { name: "Hot values" }).getByText("190 to below 195").waitFor();
  });

  test("only the visible panel is polled, and none in a hidden tab", async () => {
    const page = await openConsole();
    await page.clock.install();
    await showPanel(page, "Load");
    await page.evaluate(() => {
      const original = fetch;
      window.asked = [];
      window.fetch = (path, request) => {
        if (path !== "/healthz") window.asked.push(path);
        return original(path, request);
      };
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

  test("a frozen peer is noticed however often the panel changes", async () => {
    const page = await openConsole();
    await showPanel(page, "Load");
    const alert = page.getByText("Not live: the peer does not answer");
    const names = ["Query", "Load"];
    await net.whileFrozen(() => until("the page says so", async () => {
      await page.getByRole("link", { name: names.reverse()[0] }).click();
      return alert.isVisible();
    }));
    await alert.waitFor({ state: "hidden" });
  });

  test("a panel that was last seen long ago is faded until it is refreshed", async () => {
    const page = await openConsole();
    const panel = await showPanel(page, "Load");
    await showPanel(page, "Cells");
    await page.clock.setFixedTime(Date.now() + 60_000);
    const opacity = () => panel.evaluate((element) => getComputedStyle(element).opacity);
    await net.whileFrozen(async () => {
      await showPanel(page, "Load");
      assert.notEqual(await opacity(), "1");
    });
    await until("it is refreshed", async () => (await opacity()) === "1");
  });

  test("the banner for a dead peer stays in sight", async () => {
    const page = await openConsole(PHONE);
    await run(page, "SELECT o_orderdate, o_totalprice FROM orders LIMIT 40");
    await page.route(/healthz|v1/, (route) => route.abort());
    const alert = page.getByText(/Not live: the peer does not answer. What is shown is as of \d/);
    await alert.waitFor();
    assert.ok(await page.evaluate(() => (scrollTo(0, 1e6), scrollY)) > 300);
    const { y } = await alert.boundingBox();
    assert.ok(y >= 0 && y < 50, `${y}`);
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
