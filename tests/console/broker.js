// A real broker on a free port and a temporary directory.
"use strict";

const assert = require("node:assert/strict");
const { spawn } = require("node:child_process");
const { once } = require("node:events");
const fs = require("node:fs");
const os = require("node:os");
const path = require("node:path");
const readline = require("node:readline");

/** @param {string} [adminToken] @param {Record<string, string>} [variables] */
async function startBroker(adminToken, variables) {
  const dir = fs.mkdtempSync(path.join(os.tmpdir(), "lowwater-console-"));
  // Retention runs only when a test asks, so that what is due stays on the bar.
  const options = [
    "--data-dir",
    dir,
    "--http",
    "127.0.0.1:0",
    "--kafka",
    "off",
    "--set",
    "log.retention.check.interval.ms=1h",
  ];
  const child = spawn(String(process.env.LOWWATER_BINARY), ["serve", ...options], {
    env: { ...variables, ...(adminToken && { LOWWATER_ADMIN_TOKEN: adminToken }) },
    stdio: ["ignore", "ignore", "pipe"],
  });
  const exited = once(child, "exit");
  /** @type {string} */
  const url = await new Promise((resolve, reject) => {
    let log = "";
    readline.createInterface(child.stderr).on("line", (line) => {
      log += `${line}\n`;
      const address = /listening on (http:\S+)/.exec(line);
      if (address) resolve(address[1]);
    });
    exited.then(() => reject(new Error(`the broker did not start:\n${log}`)));
  });

  /** @param {string} line A method and a path. @param {unknown} [body] A string is sent as it is. @returns {Promise<any>} */
  async function call(line, body) {
    const [method, route] = line.split(" ");
    const headers = adminToken ? { Authorization: `Bearer ${adminToken}` } : undefined;
    const response = await fetch(url + route, {
      method,
      headers,
      body: typeof body === "string" ? body : JSON.stringify(body),
    });
    const text = await response.text();
    assert.ok(response.ok, `${line}: ${text}`);
    return text && JSON.parse(text);
  }

  return {
    url,
    call,
    /** @param {string} topic @param {unknown} records */
    produce: (topic, records) => call(`POST /v1/topics/${topic}/records`, records),
    /** @param {string} group @param {string} topic @param {number} offset */
    commit: (group, topic, offset, partition = 0) =>
      call(`POST /v1/groups/-/offsets?group=${encodeURIComponent(group)}`, {
        offsets: [{ topic, partition, offset }],
      }),
    signal: (/** @type {NodeJS.Signals} */ name) => child.kill(name),
    async stop() {
      child.kill("SIGKILL");
      await exited;
      fs.rmSync(dir, { recursive: true, force: true });
    },
  };
}

module.exports = { startBroker };
