// One topic: its figures, and a tab for each thing to do with it.

import { call, path } from "./api.js";
import { h, patch } from "./dom.js";
import { gonePage, nullIfGone } from "./gone.js";
import { poll } from "./poll.js";
import { produce } from "./produce.js";
import { observe } from "./rates.js";
import { recordsTab } from "./records.js";
import { retentionTab } from "./retention.js";
import { settingsTab } from "./settings.js";
import { figures } from "./topics.js";
import { button, heading, href, notice, stats } from "./widgets.js";

/**
 * @typedef {object} Context What a tab is given.
 * @property {Topic} topic Kept up to date.
 * @property {AbortSignal} signal
 * @property {() => void} refresh
 * @property {() => void} [onRefreshed] For the tab to set.
 * @property {() => void} [onProduced] For the tab to set.
 */

const TABS = { Retention: retentionTab, Records: recordsTab, Settings: settingsTab };

/** @param {string} name @param {string | undefined} tabName @param {AbortSignal} signal */
export function topicView(name, tabName, signal) {
  const [current, tab] = Object.entries(TABS).find(
    ([label]) => label.toLowerCase() === tabName,
  ) ?? ["Retention", retentionTab];
  const [summary, content, failure] = [
    h("div", { class: "stack" }),
    h("div", { class: "stack" }),
    notice(),
  ];
  /** @type {Context | undefined} */
  let context;
  /** Ends a tab whose topic is gone. */
  let shown = new AbortController();
  const refresh = poll(signal, failure, async (run) => {
    /** @type {Topic | null} */
    const topic = await call("GET", path("topics", name), { signal: run }).catch(nullIfGone);
    if (context && context.topic.id !== topic?.id) {
      shown.abort();
      [context, shown] = [undefined, new AbortController()];
      content.replaceChildren();
    }
    write.hidden = navigation.hidden = !topic;
    if (!topic) return patch(summary, gonePage("topic"));
    observe(topic);
    patch(
      summary,
      stats(figures([topic])),
      topic.damage
        .slice(0, 5)
        .map((it) =>
          h(
            "div",
            { class: "notice" },
            `Partition ${it.partition} is damaged from offset ${it.from}, and can be read again at ${it.resume_at}: ${it.fault} (${it.file})`,
          ),
        ),
    );
    if (context) context.topic = topic;
    else {
      context = { topic, signal: AbortSignal.any([signal, shown.signal]), refresh };
      patch(content, tab(context));
    }
    context.onRefreshed?.();
  });
  const tabs = Object.keys(TABS).map((label) =>
    h(
      "a",
      {
        href: href("topics", name, label.toLowerCase()),
        "aria-current": label === current && "page",
      },
      label,
    ),
  );
  const write = button(
    "Produce",
    () => context && produce(context.topic, () => (refresh(), context?.onProduced?.())),
    "filled",
  );
  const navigation = h("nav", { class: "tabs", "aria-label": "Topic" }, tabs);
  write.hidden = true;
  return [heading(name, write, "Topics"), failure.element, summary, navigation, content];
}
