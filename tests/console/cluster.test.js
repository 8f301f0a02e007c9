"use strict";

const assert = require("node:assert/strict");
const { once } = require("node:events");
const net = require("node:net");
const { test } = require("node:test");
const { setTimeout } = require("node:timers/promises");
const { startBroker } = require("./broker.js");
const { sees, story, visit } = require("./story.js");

/** Addresses on loopback that were free a moment ago. @param {number} length */
async function freeAddresses(length) {
  const servers = Array.from({ length }, () => net.createServer().listen(0, "127.0.0.1"));
  await Promise.all(servers.map((it) => once(it, "listening")));
  const ports = servers.map((it) => /** @type {net.AddressInfo} */ (it.address()).port);
  await Promise.all(servers.map((it) => once(it.close(), "close")));
  return ports.map((port) => `127.0.0.1:${port}`);
}

story("a broker that runs alone has no Cluster view", async (page, broker) => {
  await broker.produce("orders", { value: 1 });
  await page.goto("/#/topics/orders");
  await sees(page, "Partition 0");
  assert.deepEqual(await page.locator("#sections a").allInnerTexts(), ["Topics", "Groups"]);
  assert.equal(await page.getByText("replicas on").count(), 0);
});

test(
  "a cluster shows its leaders, and a node that is lost",
  { timeout: 120_000 },
  async (context) => {
    const addresses = await freeAddresses(3);
    const peers = addresses.map((address, at) => `${at + 1}=${address}`).join();
    const nodes = await Promise.all(
      addresses.map(async (address, at) => {
        const node = await startBroker(undefined, {
          LOWWATER_NODE_ID: String(at + 1),
          LOWWATER_PEER_LISTEN: address,
          LOWWATER_PEERS: peers,
          LOWWATER_CLUSTER_SECRET: "the-secret-of-this-test-cluster",
        });
        context.after(node.stop);
        return node;
      }),
    );
    while (!(await fetch(`${nodes[0].url}/readyz`)).ok) await setTimeout(50);
    await visit(nodes[0], async (page) => {
      await page.goto("/");
      await page.getByRole("link", { name: "Cluster" }).click();
      await sees(page.locator(".stats"), "Shards with a leader17 of 17");
      await nodes[0].call("PUT /v1/topics/orders", {});
      await nodes[2].stop();
      await sees(page.getByRole("row", { name: /^Node 3/ }), "out of reach");
      await sees(page.locator(".stats"), "Nodes within reach2 of 3");
      await page.goto("/#/topics/orders");
      await sees(page, /led by node [12] · replicas on \d, \d, \d/);
    });
  },
);
