// The tab that browses, seeks and follows records.

import { h, patch } from "./dom.js";
import { plural } from "./format.js";
import { recordRow, recordTitles } from "./record-row.js";
import { MAX_TAILS, follow, readNewest, readPage } from "./record-source.js";
import { button, empty, field, input, muted, notice, select } from "./widgets.js";

const MAX_LIVE_ROWS = 200;

/** @param {import("./topic.js").Context} context */
export function recordsTab(context) {
  const partition = select(
    Object.fromEntries(context.topic.partitions.map((it) => [it.partition, String(it.partition)])),
  );
  partition.prepend(h("option", { value: "" }, "All"));
  partition.value = "";
  const start = select({ newest: "Newest", oldest: "Oldest", offset: "Offset", time: "Time" });
  const offset = input({ inputmode: "numeric", placeholder: "0" });
  const time = input({ type: "datetime-local", step: "any" });
  const [offsetField, timeField, seekButton] = [
    field("Offset", offset),
    field("Local time", time),
    h("button", {}, "Show"),
  ];
  const live = button("Follow", () => (isFollowing() ? stop() : seek(true)), "follow");
  const [rows, blank, footer, failure] = [
    h("div"),
    h("div"),
    h("div", { class: "pager" }),
    notice(),
  ];
  let reading = new AbortController();
  const isFollowing = () => live.ariaPressed === "true";

  /** Ends the last read, and runs another. @param {(signal: AbortSignal) => Promise<void>} read */
  async function run(read) {
    reading.abort();
    reading = new AbortController();
    const signal = AbortSignal.any([context.signal, reading.signal]);
    failure.show(null);
    await read(signal).catch((error) => {
      if (signal.aborted) return;
      stop();
      failure.show(error);
    });
  }

  function stop() {
    reading.abort();
    live.ariaPressed = "false";
    patch(footer);
  }

  /** @param {LogRecord[]} records @param {string} ifNone */
  function list(records, ifNone) {
    rows.replaceChildren(...records.map(recordRow));
    patch(blank, records.length === 0 && empty(ifNone));
  }

  /** @param {boolean} follows */
  function seek(follows) {
    if (follows) start.value = "newest";
    if (start.value === "offset") partition.value ||= "0";
    offsetField.hidden = start.value !== "offset";
    timeField.hidden = start.value !== "time";
    live.ariaPressed = String(follows);
    rows.replaceChildren();
    if (start.value === "newest") return run(showNewest);
    if (start.value === "time" && time.value)
      return showPage([{ time: String(new Date(time.value).getTime()) }]);
    return showPage([
      { offset: (start.value === "offset" && offset.value.replace(/[,\s]/g, "")) || "earliest" },
    ]);
  }

  /** @param {Place[]} trail Where each page began, up to this one. */
  function showPage(trail) {
    return run(async (signal) => {
      const { records, next } = await readPage(
        context.topic,
        partition.value,
        trail[trail.length - 1],
        signal,
      );
      list(records, "There are no records from here on.");
      patch(
        footer,
        muted(`${plural(records.length, "record")}, oldest first in each partition`),
        h(
          "button",
          { disabled: trail.length === 1, onclick: () => showPage(trail.slice(0, -1)) },
          "Previous",
        ),
        h(
          "button",
          { disabled: records.length === 0, onclick: () => showPage([...trail, next]) },
          "Next",
        ),
      );
    });
  }

  /** @param {AbortSignal} signal */
  async function showNewest(signal) {
    const { records, next, isPartial } = await readNewest(context.topic, partition.value, signal);
    list(
      records,
      isFollowing() ? "Waiting for records." : "There are no records at the end of the log.",
    );
    const scope = isPartial
      ? `, from the first ${MAX_TAILS} partitions that have any; choose a partition to see another`
      : "";
    patch(
      footer,
      muted(
        isFollowing()
          ? `Following, newest first. The last ${MAX_LIVE_ROWS} stay.`
          : `${plural(records.length, "record")}, newest first${scope}`,
      ),
    );
    if (!isFollowing()) return;
    const placeOf = (/** @type {LogRecord} */ it) => `${it.partition}/${it.offset}`;
    const listed = new Set(records.map(placeOf));
    /** Stays in view for as long as this following lasts. @type {Error | null} */
    let gap = null;
    await follow(
      context.topic,
      partition.value,
      next,
      signal,
      (arrived) => {
        failure.show(gap);
        rows.prepend(
          ...arrived
            .slice(-MAX_LIVE_ROWS)
            .filter((it) => !listed.has(placeOf(it)))
            .reverse()
            .map(recordRow),
        );
        while (rows.children.length > MAX_LIVE_ROWS) rows.lastChild?.remove();
        if (arrived.length > 0) patch(blank);
      },
      failure.show,
      ({ partition, reason }) => {
        gap = new Error(`Records of partition ${partition} went unseen, removed by ${reason}.`);
        failure.show(gap);
      },
    );
  }

  partition.onchange = () => {
    if (!partition.value && start.value === "offset") start.value = "oldest";
    seek(isFollowing());
  };
  start.onchange = () => seek(false);
  context.onProduced = () => start.value === "newest" && !isFollowing() && seek(false);
  seek(false);
  const onsubmit = (/** @type {Event} */ event) => (event.preventDefault(), seek(false));
  return [
    h(
      "form",
      { class: "toolbar", onsubmit },
      field("Partition", partition),
      field("Start at", start),
      offsetField,
      timeField,
      seekButton,
      live,
    ),
    failure.element,
    h("div", { class: "card records" }, recordTitles(), rows, blank),
    footer,
  ];
}
