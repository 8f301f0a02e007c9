// What retention is doing, in plain sentences. The broker decides; this only words its explanation.

import { plural, size, total, visible } from "./format.js";

/** Offsets that the next check removes. @param {Explained} it */
export const going = (it) => it.next_low_water_mark - it.low_water_mark;
/** Offsets that policy wants gone, and that stay. @param {Explained} it */
export const held = (it) =>
  it.held_by && it.wanted ? it.wanted.offset - it.next_low_water_mark : 0n;

/** @param {Explained[]} partitions @param {boolean} [paused] */
export function sentence(partitions, paused) {
  const [goes, stays] = [total(partitions, going), total(partitions, held)];
  const bytes = (/** @type {"held_bytes" | "reclaimable_bytes"} */ kind) =>
    size(total(partitions, (it) => BigInt(it[kind])));
  const holders = partitions.flatMap(({ held_by }) =>
    held_by ? [held_by.group ? `“${visible(held_by.group)}”` : "an open transaction"] : [],
  );
  // Compaction leaves offsets that hold no record.
  const noun = partitions.some((it) => it.compaction) ? "offset" : "record";
  const check = paused ? "The first check after the pause" : "The next check";
  const removal =
    goes > 0n && `${check} removes ${plural(goes, noun)} and frees ${bytes("reclaimable_bytes")}`;
  const hold =
    stays > 0n &&
    `${plural(stays, goes > 0n ? `more ${noun}` : noun)} (${bytes("held_bytes")}) gone, but waits for ${some(holders)}`;
  if (removal) return hold ? `${removal}; policy wants ${hold}.` : `${removal}.`;
  return hold ? `Policy wants ${hold}.` : "Nothing is due to go: policy keeps all that is here.";
}

/** Warns of the groups that the next check would pass. @param {Explained[]} partitions */
export function losses(partitions) {
  const lost = partitions.flatMap((it) => it.groups).filter((it) => it.would_lose > 0n);
  const groups = some(lost.map((it) => `“${visible(it.group)}”`));
  return (
    lost.length > 0 &&
    `${groups} would lose ${plural(
      total(lost, (it) => it.would_lose),
      "unread record",
    )}.`
  );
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
