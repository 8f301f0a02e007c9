// The list of topics.

import { call, path, send } from "./api.js";
import { ask } from "./dialog.js";
import { h, patch } from "./dom.js";
import { count, setting, size, total } from "./format.js";
import { pager } from "./pager.js";
import { poll } from "./poll.js";
import { observe, throughput } from "./rates.js";
import { welcome } from "./welcome.js";
import {
  badge,
  button,
  empty,
  field,
  heading,
  href,
  input,
  link,
  muted,
  notice,
  stats,
  table,
} from "./widgets.js";

/** @param {Topic[]} topics */
export function figures(topics) {
  const partitions = topics.flatMap((topic) => topic.partitions);
  return {
    Partitions: count(partitions.length),
    "Offsets kept": count(total(partitions, (it) => it.high_water_mark - it.low_water_mark)),
    Size: size(total(partitions, (it) => BigInt(it.bytes))),
    "New offsets": throughput(topics),
  };
}

/** @param {AbortSignal} signal */
export function topicsView(signal) {
  /** @type {Topic[]} */
  let topics = [];
  let wasEmpty = false;
  const [content, failure, pages] = [h("div", { class: "stack" }), notice(), pager(50, draw)];
  const filter = input({
    type: "search",
    placeholder: "Filter topics  /",
    "aria-label": "Filter topics",
  });
  filter.oninput = pages.rewind;
  function draw() {
    filter.hidden = topics.length === 0;
    // The first command ends the emptiness, and the others must stay in view.
    wasEmpty ||= topics.length === 0;
    if (topics.length === 0) return patch(content, welcome(true));
    const { items, controls } = pages.cut(
      topics.filter((it) => it.name.toLowerCase().includes(filter.value.toLowerCase())),
    );
    const titles = ["Topic", "Retention", "#Partitions", "#Offsets kept", "#Size", "#New offsets"];
    patch(
      content,
      stats({ Topics: count(topics.length), ...figures(topics) }),
      items.length > 0
        ? table(titles, items.map(row), [1, 2, 3])
        : empty("No topic matches the filter."),
      controls,
      wasEmpty && welcome(false),
    );
  }
  poll(signal, failure, async (signal) => {
    ({ topics } = await call("GET", path("topics"), { signal }));
    topics.forEach(observe);
    draw();
  });
  return [
    heading("Topics", [filter, button("New topic", create, "filled")]),
    failure.element,
    content,
  ];
}

/** @param {Topic} topic */
function row(topic) {
  const name = [link("topics", topic.name), topic.damage.length > 0 && badge("damaged", "bad")];
  return [name, muted(policy(topic.config)), ...Object.values(figures([topic]))];
}

/** @param {Config} config */
function policy(config) {
  const limits = (/** @type {string[]} */ ...names) =>
    names.filter((it) => config[it] !== "-1").map((it) => setting(it, config[it]));
  return (
    [
      config["cleanup.policy"].includes("compact") && "compacted",
      config["retention.consumers"] === "drain" && "until read",
      ...(config["cleanup.policy"].includes("delete")
        ? limits("retention.ms", "retention.bytes")
        : []),
      ...limits("retention.max.ms", "retention.max.bytes").map((cap) => `cap ${cap}`),
    ]
      .filter(Boolean)
      .join(" · ") || "for ever"
  );
}

function create() {
  const name = input({ required: true });
  const partitions = input({ type: "number", min: "1", placeholder: "The broker’s default" });
  ask({
    title: "New topic",
    body: [
      field("Name", name, "Letters, digits, dots, dashes and underscores."),
      field("Partitions", partitions),
    ],
    action: "Create",
    async submit() {
      const { status } = await send("PUT", path("topics", name.value), {
        body: partitions.value ? { partitions: partitions.valueAsNumber } : {},
      });
      if (status !== 201)
        throw new Error(
          `Topic ${name.value} exists already. Open it from the list, or choose another name.`,
        );
      location.hash = href("topics", name.value);
      return `Topic ${name.value} is ready.`;
    },
  });
}
