// A partition as a picture: offsets run from its first segment on the left to its high-water mark on the right.

import { placement } from "./cluster.js";
import { h } from "./dom.js";
import { count, plural, size, time } from "./format.js";
import { held, sentence } from "./retention-words.js";
import { badge, link, muted } from "./widgets.js";

const MAX_GROUPS = 4;
const ZONES = {
  gone: "Below the mark",
  goes: "Goes at the next check",
  held: "Held for a group",
  kept: "Kept by policy",
};

export function legend() {
  const entries = Object.entries({ ...ZONES, reader: "A group, and its unread records" });
  return h(
    "ul",
    { class: "legend" },
    entries.map(([kind, words]) => h("li", {}, h("i", { class: kind }), words)),
  );
}

/** @param {Explained} it @param {SegmentRun[]} segments @param {Placed | undefined} placed @param {Child} action */
export function partitionBar(it, segments, placed, action) {
  const {
    low_water_mark: low,
    next_low_water_mark: next,
    high_water_mark: high,
    wanted,
    compaction,
  } = it;
  const start = segments[0] && segments[0].base_offset < low ? segments[0].base_offset : low;
  const percent = (/** @type {bigint} */ offset) =>
    Math.max(0, Math.min(100, (100 * Number(offset - start)) / Number(high - start || 1n)));
  /** @param {bigint} from @param {bigint} to */
  const span = (from, to) => `left: ${percent(from)}%; width: ${percent(to) - percent(from)}%`;
  /** A label beside `offset`, which slides left as far as it must to fit. @param {bigint} offset @param {Child[]} words */
  const label = (offset, ...words) => [
    h("span", { class: "indent", style: `width: ${percent(offset)}%` }),
    h("span", { class: "label" }, words),
  ];
  /** @param {string} kind @param {bigint} offset */
  const pin = (kind, offset) =>
    h("i", { class: `pin ${kind}`, style: `left: ${percent(offset)}%` });

  const edges = [start, low, next, next + held(it), high];
  const zones = Object.keys(ZONES).map((kind, at) =>
    h("i", {
      class: `zone ${kind}`,
      hidden: edges[at] >= edges[at + 1],
      style: span(edges[at], edges[at + 1]),
    }),
  );
  const files = segments.map((run) =>
    h("i", {
      class: "segment",
      style: span(run.base_offset, run.next_offset),
      title: describe(run),
    }),
  );
  const slowest = it.groups.toSorted((a, b) => Number(a.offset - b.offset));
  const readers = slowest
    .slice(0, MAX_GROUPS)
    .map((reader) =>
      h(
        "div",
        { class: `lane group ${reader.group === it.held_by?.group ? "holder" : ""}` },
        h("i", { class: "unread", style: span(reader.offset, high) }),
        label(
          reader.offset,
          link("groups", reader.group),
          ` at ${count(reader.offset)} · ${count(reader.lag)} unread`,
          reader.group === it.held_by?.group && badge(`holds ${size(it.held_bytes)}`, "warn"),
          reader.state !== "holding" && badge(reader.state),
          reader.lost > 0n && badge(`lost ${count(reader.lost)}`, "bad"),
        ),
      ),
    );

  return h(
    "section",
    { class: "partition", "aria-label": `Partition ${it.partition}` },
    h(
      "header",
      {},
      h("h3", {}, `Partition ${it.partition}`),
      muted(
        `${size(it.bytes)} in ${plural(it.segments, "segment")}`,
        compaction && ` · compacted below ${count(compaction.clean_until)}`,
        placement(placed),
      ),
      action,
    ),
    h(
      "div",
      { class: "lane" },
      label(low, "low-water mark ", h("b", {}, count(low))),
      h("span", { class: "end" }, "high ", h("b", {}, count(high))),
    ),
    h(
      "div",
      { class: "lane policy", hidden: !wanted },
      wanted && label(wanted.offset, `${wanted.by} wants it at `, h("b", {}, count(wanted.offset))),
    ),
    h(
      "div",
      { class: `bar ${wanted ? "two-lanes" : ""}`, role: "img", "aria-label": sentence([it]) },
      zones,
      h("div", {}, files),
      pin("low", low),
      wanted && pin("policy", wanted.offset),
    ),
    readers,
    slowest.length > MAX_GROUPS &&
      muted(`and ${plural(slowest.length - MAX_GROUPS, "group")} further on`),
    compaction?.error && h("div", { class: "notice" }, `Compaction failed: ${compaction.error}`),
  );
}

/** @param {SegmentRun} run */
const describe = (run) =>
  `${plural(run.count, "segment")}, ${size(run.bytes)}\nOffsets ${count(run.base_offset)} to ${count(run.next_offset - 1n)}\nLast written ${time(run.last_appended_at)}`;
