// The tab that shows what a topic keeps and why, previews other settings, and applies them.

import { call, path } from "./api.js";
import { ask } from "./dialog.js";
import { h, patch } from "./dom.js";
import { spelledSetting } from "./format.js";
import { checkTopic } from "./gone.js";
import { pager } from "./pager.js";
import { poll } from "./poll.js";
import { legend, partitionBar } from "./retention-bar.js";
import { retentionForm } from "./retention-form.js";
import { going, losses, sentence } from "./retention-words.js";
import { trim } from "./trim.js";
import { badge, button, notice, warnings } from "./widgets.js";

const PAGE_PARTITIONS = 16;
const TYPING_PAUSE_MS = 200;

/** @param {import("./topic.js").Context} context */
export function retentionTab(context) {
  const { name } = context.topic;
  const [picture, failure] = [h("div", { class: "card picture" }), notice()];
  const pages = pager(PAGE_PARTITIONS, () => refresh());
  let typing = 0;
  const form = retentionForm(
    () => {
      clearTimeout(typing);
      typing = window.setTimeout(refresh, TYPING_PAUSE_MS);
    },
    () =>
      confirmChanges(
        context,
        form.changes(),
        (topic) => (form.adopt(topic.config), refresh()),
      ).catch(form.failure.show),
  );
  form.adopt(context.topic.config);
  context.onRefreshed = () => form.load(context.topic.config);

  const refresh = poll(context.signal, failure, async (signal) => {
    const changes = form.changes();
    const preview =
      Object.keys(changes).length > 0
        ? await explain(name, changes, signal).catch((error) => error)
        : null;
    signal.throwIfAborted();
    form.failure.show(preview);
    const isPreview = preview !== null && !(preview instanceof Error);
    /** @type {Explanation} */
    const { partitions, paused } = isPreview ? preview : await explain(name, null, signal);
    const { items, controls } = pages.cut(partitions);
    const query = {
      first_partition: String(items[0].partition),
      max_partitions: String(PAGE_PARTITIONS),
    };
    /** @type {SegmentList} */
    const list = await call("GET", path("topics", name, "segments"), { query, signal });
    picture.classList.toggle("previewing", isPreview);
    patch(
      picture,
      h(
        "div",
        { class: "verdict" },
        h(
          "div",
          {},
          h(
            "p",
            {},
            isPreview && badge("Preview, not saved", "info"),
            paused && badge("Retention is paused", "warn"),
            sentence(partitions, paused ? "pause" : "check"),
          ),
          warning(partitions),
        ),
        !isPreview &&
          (paused
            ? button("Resume", () => confirmResume(refresh))
            : button("Run now", () => confirmRun(context.topic, refresh).catch(failure.show))),
      ),
      legend(),
      items.map((it, at) =>
        partitionBar(
          it,
          list.partitions[at]?.segments ?? [],
          context.topic.partitions[it.partition],
          button(
            "Trim",
            () => trim(context.topic, it.partition, refresh).catch(failure.show),
            "quiet",
          ),
        ),
      ),
      controls,
    );
  });
  context.onProduced = refresh;
  return [failure.element, h("div", { class: "split" }, picture, form.element)];
}

/** @param {string} topic @param {Changes | null} config @param {AbortSignal} [signal] @returns {Promise<Explanation>} */
function explain(topic, config, signal) {
  if (config)
    return call("POST", path("topics", topic, "retention", "preview"), {
      body: { config },
      signal,
    });
  return call("GET", path("topics", topic, "retention"), { signal });
}

/** @param {Explained[]} partitions */
function warning(partitions) {
  return warnings(losses(partitions.flatMap((it) => it.groups)));
}

/**
 * Says what the changes would remove, by a fresh preview, and saves them if the user agrees.
 * @param {import("./topic.js").Context} context @param {Changes} config @param {(topic: Topic) => void} done
 */
export async function confirmChanges(context, config, done) {
  const { topic } = context;
  const { name } = topic;
  const { partitions, paused, config: next } = await explain(name, config, context.signal);
  const change = (/** @type {[string, string | null]} */ [key, typed]) => {
    // The broker's reading of what was typed, where the explanation has it.
    const value = next[key] ?? typed;
    const words = [typed === null && "its default", value !== null && spelledSetting(key, value)];
    return `${key} = ${words.filter(Boolean).join(", ")} (was ${spelledSetting(key, topic.config[key])})`;
  };
  const compacts =
    partitions.some((it) => it.compaction) &&
    !context.topic.config["cleanup.policy"].includes("compact");
  const destroys = compacts || partitions.some((it) => going(it) > 0n);
  ask({
    title: `Change ${name}?`,
    body: [
      h("div", { class: "command" }, h("code", {}, Object.entries(config).map(change).join("\n"))),
      h(
        "p",
        {},
        compacts && "Compaction will remove all but the latest value of each key. ",
        sentence(partitions, paused ? "pause" : "check"),
      ),
      warning(partitions),
    ],
    action: destroys ? "Save and remove" : "Save",
    destroys,
    async submit() {
      await checkTopic(topic);
      done(await call("PATCH", path("topics", name), { body: { config } }));
      context.refresh();
      return "Saved.";
    },
  });
}

/** @param {Topic} topic @param {() => void} done */
async function confirmRun(topic, done) {
  const { partitions } = await explain(topic.name, null);
  ask({
    title: `Run retention on ${topic.name} now?`,
    body: [h("p", {}, sentence(partitions, "run")), warning(partitions)],
    action: "Run retention",
    destroys: true,
    async submit() {
      await checkTopic(topic);
      await call("POST", path("topics", topic.name, "retention", "run"));
      done();
      return "Retention has run.";
    },
  });
}

/** @param {() => void} done */
function confirmResume(done) {
  ask({
    title: "Resume retention on all topics?",
    body: [h("p", {}, "The next check removes what is due by today's clock, in every topic.")],
    action: "Resume retention",
    destroys: true,
    submit: () =>
      call("POST", path("retention", "resume"))
        .then(done)
        .then(() => "Retention is running."),
  });
}
