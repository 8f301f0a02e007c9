// One group: where it stands in each partition, and moving or forgetting it.

import { call, groupPath } from "./api.js";
import { ask } from "./dialog.js";
import { h, patch } from "./dom.js";
import { count, time, total, visible } from "./format.js";
import { checkGroup, gonePage, nullIfGone } from "./gone.js";
import { lagCell, lostCell, worstLag } from "./groups.js";
import { pager } from "./pager.js";
import { poll } from "./poll.js";
import {
  button,
  field,
  heading,
  href,
  link,
  muted,
  notice,
  select,
  stats,
  table,
} from "./widgets.js";

/** @param {string} name @param {AbortSignal} signal */
export function groupView(name, signal) {
  /** @type {Group | null} */
  let group = null;
  const [content, failure, pages] = [
    h("div", { class: "stack" }),
    notice(),
    pager(50, () => refresh()),
  ];
  const refresh = poll(signal, failure, async (signal) => {
    group = await call("GET", groupPath(name), { signal }).catch(nullIfGone);
    actions.forEach((it) => (it.hidden = !group));
    if (!group) return patch(content, gonePage("group"));
    const { offsets, members, lag, state } = group;
    const { items, controls } = pages.cut(offsets);
    const worst = worstLag(offsets);
    patch(
      content,
      stats({
        Lag: count(lag),
        "Lost to retention": count(total(offsets, (it) => it.lost)),
        Partitions: count(offsets.length),
        "Kafka members": members.length > 0 ? `${members.length}, ${state.replace("_", " ")}` : "0",
      }),
      table(
        ["Topic", "Committed", "#Partition", "#Offset", "#Lost", "#Lag"],
        items.map((it) => [
          link("topics", it.topic),
          muted(it.committed ? time(it.committed_at) : "not yet"),
          String(it.partition),
          count(it.offset),
          lostCell(it.lost),
          lagCell(it.lag, worst),
        ]),
        [1],
      ),
      controls,
      members.length > 0 &&
        table(
          ["Member", "Client", "Host"],
          members.map((it) => [it.id, it.client_id, it.host].map(visible)),
        ),
    );
  });
  const actions = [
    button("Move", () => group && move(group, refresh)),
    button("Delete group", () => remove(name), "danger"),
  ];
  return [heading(name, actions, "Groups"), failure.element, content];
}

/** @param {Group} group @param {() => void} done */
function move({ name, offsets }, done) {
  const topic = select(Object.fromEntries(offsets.map((it) => [it.topic, it.topic])));
  const to = select({
    earliest: "The oldest record: read everything again",
    latest: "The end: skip all that is unread",
  });
  ask({
    title: `Move ${name}?`,
    body: [
      field("Topic", topic),
      field("To", to, "What the group skips is no longer held for it."),
    ],
    action: "Move group",
    destroys: true,
    async submit() {
      await checkGroup(name);
      await call("POST", groupPath(name, "reset"), {
        body: { topic: topic.value, to: to.value },
      });
      done();
      return `Group ${name} has moved.`;
    },
  });
}

/** @param {string} name */
function remove(name) {
  ask({
    title: `Delete ${name}?`,
    body: h(
      "p",
      {},
      "Its offsets are forgotten, and retention may then remove the records that it holds.",
    ),
    action: "Delete group",
    destroys: true,
    async submit() {
      await checkGroup(name);
      await call("DELETE", groupPath(name));
      location.hash = href("groups");
      return `Group ${name} is deleted.`;
    },
  });
}
