// The form that raises a partition's low-water mark, and says first who loses what.

import { call, path } from "./api.js";
import { ask } from "./dialog.js";
import { h, patch } from "./dom.js";
import { checkTopic } from "./gone.js";
import { losses } from "./retention-words.js";
import { field, input, warnings } from "./widgets.js";

/** @param {Topic} topic @param {number} partition @param {() => void} done */
export async function trim(topic, partition, done) {
  /** @returns {Promise<Explained>} */
  const explain = async () =>
    (await call("GET", path("topics", topic.name, "retention"))).partitions[partition];
  let it = await explain();
  const before = input({ required: true, inputmode: "numeric", pattern: "[0-9]+" });
  const force = input({ type: "checkbox" });
  const outcome = h("div", { "aria-live": "polite" });
  function draw() {
    const mark = before.validity.valid ? BigInt(before.value) : 0n;
    patch(outcome, warnings(consequences(topic, it, mark)));
  }
  before.oninput = draw;
  ask({
    title: `Trim partition ${partition} of ${topic.name}?`,
    body: [
      field(
        "Remove every record before offset",
        before,
        `From ${it.low_water_mark} to ${it.high_water_mark}. This cannot be undone.`,
      ),
      outcome,
      h("label", {}, force, " Even if a group, a transaction or a key still needs them"),
    ],
    action: "Trim",
    destroys: true,
    async submit() {
      const mark = BigInt(before.value);
      await checkTopic(topic);
      const shown = new Map(passed(it, mark).map((it) => [it.group, it.would_lose]));
      it = await explain();
      draw();
      if (passed(it, mark).some((it) => it.would_lose > (shown.get(it.group) ?? 0n)))
        throw new Error("More would be lost than was shown, so nothing was done. Look again.");
      const { low_water_mark } = await call(
        "POST",
        path("topics", topic.name, "partitions", partition, "trim"),
        { body: `{"before":${mark},"force":${force.checked}}` },
      );
      done();
      return `The low-water mark is at ${low_water_mark}.`;
    },
  });
}

/** What each group would lose to a trim before `mark`. @param {Explained} it @param {bigint} mark */
function passed({ groups, low_water_mark: low, high_water_mark: high }, mark) {
  return groups.map(({ group, offset, lag }) => {
    const from = offset > low ? offset : low;
    const would_lose = mark - from < lag ? mark - from : lag;
    // The lag counts records. If it is less than the offsets that are left, some hold none.
    return { group, would_lose, isAtMost: would_lose > 0n && mark < high && lag < high - from };
  });
}

/** @param {Topic} topic @param {Explained} it @param {bigint} mark */
function consequences({ config, partitions }, it, mark) {
  if (mark <= it.low_water_mark || mark > it.high_water_mark) return [];
  const readers = passed(it, mark);
  const { last_stable_offset: open, high_water_mark: high } = partitions[it.partition];
  return [
    ...losses(
      readers,
      readers.some((reader) => reader.isAtMost),
    ),
    open < high && open < mark && "An open transaction would be aborted.",
    config["cleanup.policy"] === "compact" &&
      "A key whose latest value is before there would be lost.",
  ];
}
