// Redraws docs/console.png from a real broker. Given a directory, it also puts every view there: light, dark and narrow.
"use strict";

const path = require("node:path");
const { startBroker } = require("./broker.js");
const { launch, newPage } = require("./browser.js");

const WIDE = { width: 1280, height: 860 };
/** @type {Record<string, import("playwright-core").BrowserContextOptions>} */
const LOOKS = {
  light: { viewport: WIDE },
  dark: { viewport: WIDE, colorScheme: "dark" },
  narrow: { viewport: { width: 390, height: 860 } },
};
const CUSTOMERS = ["ann", "bob", "chen", "dara", "emil"];

/** @param {number} partition @param {number} count */
const orders = (partition, count) =>
  Array.from(
    { length: count },
    (_, at) =>
      `{"partition":${partition},"key":"${CUSTOMERS[at % 5]}","value":{"order":${7000 + at},"total":${12 + ((at * 37) % 90)}.50,"status":"paid"},"headers":{"trace":"a${at}"}}`,
  ).join("\n");

/** @param {Awaited<ReturnType<typeof startBroker>>} broker */
async function fill(broker) {
  await broker.call("PUT /v1/topics/orders", {
    partitions: 3,
    config: { "segment.bytes": "128KiB" },
  });
  await broker.call("PUT /v1/topics/accounts", { config: { "cleanup.policy": "compact" } });
  await broker.call("PUT /v1/topics/jobs", {
    partitions: 16,
    config: { "retention.consumers": "drain", "retention.max.bytes": "1GiB" },
  });
  await broker.produce("accounts", orders(0, 500));
  for (const [partition, batches, billing, shipping] of [
    [0, 20, 9400, 31200],
    [1, 17, 24100, 29800],
    [2, 14, 6100, 22750],
  ]) {
    for (let batch = 0; batch < batches; batch++)
      await broker.produce("orders", orders(partition, 1800));
    await broker.commit("billing", "orders", billing, partition);
    await broker.commit("shipping", "orders", shipping, partition);
    await broker.call(`POST /v1/topics/orders/partitions/${partition}/trim`, {
      before: 2400 + partition * 300,
    });
  }
}

/** @param {string | undefined} directory */
async function main(directory) {
  const [browser, broker] = await Promise.all([launch(), startBroker()]);
  try {
    if (directory) {
      const { page } = await newPage(browser, broker.url, LOOKS.light);
      await page.goto("/");
      await page.getByText("No topics yet").waitFor();
      await page.screenshot({ path: path.join(directory, "empty.png") });
    }
    await fill(broker);
    for (const look of directory ? Object.keys(LOOKS) : ["light"]) {
      const { page } = await newPage(browser, broker.url, LOOKS[look]);
      const shoot = async (/** @type {string} */ view) =>
        directory && page.screenshot({ path: path.join(directory, `${view}-${look}.png`) });
      await page.goto("/#/topics/orders");
      await page.getByLabel("Keep up to").fill("1MiB");
      await page.getByText("Preview, not saved").waitFor();
      await broker.produce("orders", orders(1, 300));
      await page.locator(".spark .on").first().waitFor({ state: "attached" });
      if (look === "light")
        await page.screenshot({
          path: path.join(__dirname, "../../docs/console.png"),
          fullPage: true,
        });
      await shoot("retention");
      await page.getByRole("button", { name: "Save" }).click();
      await page.getByRole("dialog").waitFor();
      await shoot("confirm");
      await page.goto("/#/topics/orders/records");
      await page.locator("summary").nth(2).click();
      await page.locator(".record dl").waitFor();
      await shoot("records");
      for (const view of ["topics", "groups", "groups/billing", "topics/orders/settings"]) {
        await page.goto(`/#/${view}`);
        await page.locator("td").first().waitFor();
        await shoot(path.basename(view));
      }
      await page.close();
    }
  } finally {
    await Promise.all([browser.close(), broker.stop()]);
  }
}

main(process.argv[2]);
