// The nodes of a cluster, who leads each shard, and how far behind its replicas are.

import { call, path } from "./api.js";
import { h, patch } from "./dom.js";
import { count, plural, size, visible } from "./format.js";
import { poll } from "./poll.js";
import { badge, empty, heading, muted, notice, stats, table } from "./widgets.js";

/** @param {AbortSignal} signal */
export function clusterView(signal) {
  const [content, failure] = [h("div", { class: "stack" }), notice()];
  poll(signal, failure, async (signal) => {
    /** @type {Cluster} */
    const cluster = await call("GET", path("cluster"), { signal });
    patch(content, cluster.nodes.length > 0 ? draw(cluster) : empty("This broker runs alone."));
  });
  return [heading("Cluster", null), failure.element, content];
}

/** @param {Cluster} cluster */
function draw(cluster) {
  const { nodes, shards, coordinator } = cluster;
  const reachable = nodes.filter((it) => it.reachable);
  return [
    stats({
      "Nodes within reach": `${reachable.length} of ${nodes.length}`,
      "Shards with a leader": `${shards.filter((it) => it.leader).length} of ${shards.length}`,
      Coordinator: coordinator ? `Node ${coordinator}` : "None",
      "Seen from": `Node ${cluster.node}`,
    }),
    nodes.filter((it) => !it.reachable).map((it) => h("div", { class: "notice" }, silence(it))),
    table(
      ["Node", "State", "Address", "Kafka", "Version", "#Leads", "#Replicas", "#Size"],
      nodes.map(nodeRow),
      [2, 3, 4, 6],
    ),
    shards.length === 0
      ? empty("The shards start once the founders have met.")
      : table(
          [
            "Shard",
            "Leader",
            "#Term",
            "#Partitions",
            "#Size",
            ...nodes.map((it) => `#Lag of ${it.id}`),
          ],
          shards.map((it) => shardRow(it, nodes)),
          [2, 3, 4],
        ),
  ];
}

/** @param {ClusterNode} node */
function silence({ id, silent_ms, fault }) {
  const since = silent_ms === null ? "" : ` for ${plural(Math.round(silent_ms / 1000), "second")}`;
  return `Node ${id} has not answered${since}${fault ? `: ${visible(fault)}` : "."}`;
}

/** @param {ClusterNode} node */
function state({ reachable, ready, disk_full, leaving, damaged_partitions, differing_options }) {
  if (!reachable) return badge("out of reach", "bad");
  if (disk_full) return badge("disk full", "bad");
  if (damaged_partitions > 0) return badge("mending damage", "bad");
  if (differing_options) return badge("other options", "warn");
  if (leaving) return badge("leaving", "warn");
  return ready ? "Ready" : badge("not ready", "warn");
}

/** @param {ClusterNode} it */
const nodeRow = (it) => [
  `Node ${it.id}`,
  state(it),
  it.address,
  it.kafka ?? muted("none"),
  it.version ?? muted("unknown"),
  count(it.leaders),
  count(it.replicas),
  size(it.bytes),
];

/** @param {Shard} it @param {ClusterNode[]} nodes */
const shardRow = (it, nodes) => [
  [String(it.id), it.id === 0 && muted(" topics and users")],
  it.leader ? `Node ${it.leader}` : badge("none", "bad"),
  count(it.term),
  count(it.partitions),
  size(it.bytes),
  ...nodes.map((node) => lag(it.members.find((member) => member.node === node.id))),
];

/** @param {ShardMember | undefined} member */
function lag(member) {
  if (!member || member.role === "outline") return muted("no replica");
  if (member.copied_bytes !== null) return badge(`copied ${size(member.copied_bytes)}`, "warn");
  const entries = member.lag === null ? "unknown" : count(member.lag);
  return [member.role === "learner" && badge("learner"), member.lag ? entries : muted(entries)];
}

/** Where a partition is, in a cluster. @param {Placed | undefined} partition */
export function placement(partition) {
  if (!partition?.replicas?.length) return null;
  const leader = partition.leader ? `led by node ${partition.leader}` : "no leader";
  return ` · ${leader} · replicas on ${partition.replicas.join(", ")}`;
}
