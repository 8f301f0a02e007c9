// Runs a test with a broker and a page of its own. Any fault that the page notes fails it.
"use strict";

const assert = require("node:assert/strict");
const { after, test } = require("node:test");
const { startBroker } = require("./broker.js");
const { launch, newPage } = require("./browser.js");

/** @typedef {import("playwright-core").Page} Page */
/** @typedef {Awaited<ReturnType<typeof startBroker>>} Broker */

const browser = launch();
after(async () => (await browser).close());

/** @param {Broker} broker @param {(page: Page, broker: Broker) => Promise<void>} steps */
async function visit(broker, steps) {
  const { page, faults } = await newPage(await browser, broker.url);
  try {
    await steps(page, broker);
  } catch (error) {
    console.error(`The page said:\n${await page.locator("body").innerText()}`, faults);
    throw error;
  } finally {
    await page.context().close();
  }
  assert.deepEqual(faults, []);
}

/** @param {string} name @param {(page: Page, broker: Broker) => Promise<void>} steps @param {string} [adminToken] */
function story(name, steps, adminToken) {
  test(name, { timeout: 120_000 }, async (context) => {
    const broker = await startBroker(adminToken);
    context.after(broker.stop);
    await visit(broker, steps);
  });
}

/** Waits until the text is on show. @param {Page | import("playwright-core").Locator} scope @param {string | RegExp} text */
const sees = (scope, text) => scope.getByText(text).filter({ visible: true }).first().waitFor();
/** Presses a button: in the dialog, if one is open. @param {Page} page @param {string} name */
const press = (page, name) =>
  page
    .locator("dialog[open], body:not(:has(dialog[open]))")
    .getByRole("button", { name, exact: true })
    .first()
    .click();
/** @param {Page} page @param {boolean} hidden */
const setHidden = (page, hidden) =>
  page.evaluate((value) => {
    Object.defineProperty(document, "hidden", { value, configurable: true });
    document.dispatchEvent(new Event("visibilitychange"));
  }, hidden);

module.exports = { press, sees, setHidden, story, visit };
