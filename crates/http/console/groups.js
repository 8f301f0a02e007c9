// The list of groups, with their lag.

import { call, path } from "./api.js";
import { h, patch } from "./dom.js";
import { count, total } from "./format.js";
import { pager } from "./pager.js";
import { poll } from "./poll.js";
import { badge, empty, heading, input, link, muted, notice, stats, table } from "./widgets.js";

/** @param {bigint} lost */
export const lostCell = (lost) => (lost > 0n ? badge(count(lost), "bad") : muted("0"));

/** @param {bigint} lag @param {bigint} worst */
export function lagCell(lag, worst) {
  const fill = h("i", { style: `width: ${(100 * Number(lag)) / Number(worst || 1n)}%` });
  return h(
    "span",
    { class: "rate" },
    h("span", { class: "meter", "aria-hidden": "true" }, fill),
    h("span", {}, count(lag)),
  );
}

/** @param {{lag: bigint}[]} items */
export const worstLag = (items) =>
  items.reduce((worst, { lag }) => (lag > worst ? lag : worst), 0n);

/** @param {AbortSignal} signal */
export function groupsView(signal) {
  /** @type {Group[]} */
  let groups = [];
  const [content, failure, pages] = [h("div", { class: "stack" }), notice(), pager(50, draw)];
  const filter = input({
    type: "search",
    placeholder: "Filter groups  /",
    "aria-label": "Filter groups",
  });
  filter.oninput = pages.rewind;
  function draw() {
    if (groups.length === 0)
      return patch(
        content,
        empty("No groups yet. A group appears when it first polls, subscribes or commits."),
      );
    const { items, controls } = pages.cut(
      groups.filter((it) => it.name.toLowerCase().includes(filter.value.toLowerCase())),
    );
    const worst = worstLag(groups);
    const rows = items.map((it) => [
      link("groups", it.name),
      topicsOf(it),
      count(it.members.length),
      lostCell(total(it.offsets, (at) => at.lost)),
      lagCell(it.lag, worst),
    ]);
    patch(
      content,
      stats({
        Groups: count(groups.length),
        Behind: count(groups.filter((it) => it.lag > 0n).length),
        "Total lag": count(total(groups, (it) => it.lag)),
      }),
      rows.length > 0
        ? table(["Group", "Topics", "#Kafka members", "#Lost", "#Lag"], rows, [1, 2])
        : empty("No group matches the filter."),
      controls,
    );
  }
  poll(signal, failure, async (signal) => {
    ({ groups } = await call("GET", path("groups"), { signal }));
    draw();
  });
  return [heading("Groups", filter), failure.element, content];
}

/** @param {Group} group */
function topicsOf({ offsets }) {
  const names = [...new Set(offsets.map((it) => it.topic))];
  return [
    names.slice(0, 3).map((name, at) => [at > 0 && ", ", link("topics", name)]),
    names.length > 3 && muted(` and ${names.length - 3} more`),
  ];
}
