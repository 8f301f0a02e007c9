// Headless Chromium, and pages that note all that a well-behaved console never does.
"use strict";

const path = require("node:path");
const { chromium } = require("playwright-core");

const SOURCES = path.join(__dirname, "../../crates/http/console");

const launch = () =>
  chromium.launch({
    executablePath: process.env.CHROMIUM,
    args: ["--disable-gpu", "--disable-quic"],
  });

/** @param {import("playwright-core").Browser} browser @param {string} origin @param {import("playwright-core").BrowserContextOptions} [options] */
async function newPage(browser, origin, options) {
  const context = await browser.newContext({
    baseURL: origin,
    timezoneId: "UTC",
    reducedMotion: "reduce",
    ...options,
  });
  const page = await context.newPage();
  /** @type {string[]} */
  const faults = [];
  page.on("pageerror", (error) => faults.push(String(error.stack)));
  page.on(
    "request",
    (request) =>
      new URL(request.url()).origin === origin || faults.push(`requested ${request.url()}`),
  );
  page.on("console", (message) => {
    // Chromium logs each refusal by the API, which tests cause on purpose.
    const isRefusal =
      message.text().startsWith("Failed to load resource") &&
      message.location().url.includes("/v1/");
    if (message.type() === "error" && !isRefusal)
      faults.push(`${message.text()} (${message.location().url})`);
  });
  if (process.env.CONSOLE_FROM_DISK) {
    await page.route(/^[^/]*\/\/[^/]*\/(console\/.*)?$/, (route) =>
      route.fulfill({
        path: path.join(
          SOURCES,
          path.basename(new URL(route.request().url()).pathname) || "index.html",
        ),
      }),
    );
  }
  return { page, faults };
}

module.exports = { SOURCES, launch, newPage };
