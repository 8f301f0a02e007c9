// What retention is doing, in plain sentences. The broker decides; this only words its explanation.

import { count, plural, size, total, visible } from "./format.js";

const MAX_LOSERS = 5;
const OCCASIONS = {
  check: "The next check",
  pause: "The first check after the pause",
  run: "This run",
};

/** Offsets that the next check removes. @param {Explained} it */
export const going = (it) => it.next_low_water_mark - it.low_water_mark;
/** Offsets that policy wants gone, and that stay. @param {Explained} it */
export const held = (it) =>
  it.held_by && it.wanted ? it.wanted.offset - it.next_low_water_mark : 0n;

/**
 * @param {Explained[]} partitions
 * @param {keyof typeof OCCASIONS} [occasion] A run compacts whether or not that is due.
 */
export function sentence(partitions, occasion = "check") {
  const actor = OCCASIONS[occasion];
  const dirty = partitions.filter(
    ({ compaction, high_water_mark }) =>
      compaction &&
      (compaction.due || (occasion === "run" && compaction.clean_until < high_water_mark)),
  );
  const compacts =
    dirty.length > 0 &&
    `${actor} compacts ${plural(dirty.length, "partition")}: a value goes if its key has a later one, unless it is still held.`;
  const parts = [byAgeAndSize(partitions, actor), compacts, refusal(partitions)].filter(Boolean);
  if (parts.length > 0) return parts.join(" ");
  return partitions.some((it) => it.compaction)
    ? "Nothing is due to go now. A later check compacts, and keeps the latest value of each key."
    : "Nothing is due to go: policy keeps all that is here.";
}

/** What a cap that rejects does to producers. @param {Explained[]} partitions */
function refusal(partitions) {
  const rooms = partitions.flatMap((it) => it.room_bytes ?? []);
  const full = rooms.filter((room) => room === 0).length;
  if (full > 0)
    return `Writes to ${plural(full, "partition")} are refused: the hard cap on size is reached, and removes nothing.`;
  return (
    rooms.length > 0 &&
    `Writes are refused after ${size(Math.min(...rooms))} more in the fullest partition.`
  );
}

/** @param {Explained[]} partitions @param {string} actor */
function byAgeAndSize(partitions, actor) {
  const [goes, stays] = [total(partitions, going), total(partitions, held)];
  const bytes = (/** @type {"held_bytes" | "reclaimable_bytes"} */ kind) =>
    size(total(partitions, (it) => BigInt(it[kind])));
  const holders = partitions.flatMap(({ held_by }) =>
    held_by ? [held_by.group ? `“${visible(held_by.group)}”` : "an open transaction"] : [],
  );
  // Compaction leaves offsets that hold no record.
  const noun = partitions.some((it) => it.compaction) ? "offset" : "record";
  const removal =
    goes > 0n && `${actor} removes ${plural(goes, noun)} and frees ${bytes("reclaimable_bytes")}`;
  const hold =
    stays > 0n &&
    `${plural(stays, goes > 0n ? `more ${noun}` : noun)} (${bytes("held_bytes")}) gone, but waits for ${some(holders)}`;
  if (removal) return hold ? `${removal}; policy wants ${hold}.` : `${removal}.`;
  return hold && `Policy wants ${hold}.`;
}

/**
 * Warns of each group that would lose unread records, the worst first. Groups read the same records, so they are never added up.
 * @param {{group: string, would_lose: bigint}[]} readers One for each partition of each group.
 * @param {boolean} [isAtMost] Whether the counts are of offsets, some of which hold no record.
 */
export function losses(readers, isAtMost) {
  /** @type {Map<string, bigint>} */
  const sums = new Map();
  for (const { group, would_lose } of readers.filter((it) => it.would_lose > 0n))
    sums.set(group, (sums.get(group) ?? 0n) + would_lose);
  const worst = [...sums].sort(([, a], [, b]) => Number(b - a));
  const rest = worst.slice(MAX_LOSERS);
  return [
    ...worst
      .slice(0, MAX_LOSERS)
      .map(
        ([group, lost]) =>
          `“${visible(group)}” would lose ${isAtMost ? "up to " : ""}${plural(lost, "unread record")}.`,
      ),
    ...(rest.length > 0
      ? [`${plural(rest.length, "other group")} would lose up to ${count(rest[0][1])} each.`]
      : []),
  ];
}

/** @param {string[]} names */
function some(names) {
  const distinct = [...new Set(names)];
  const shown =
    distinct.length > 3
      ? [...distinct.slice(0, 2), plural(distinct.length - 2, "other")]
      : distinct;
  return new Intl.ListFormat("en").format(shown);
}
