// What a page is about may be deleted while the page is open. Producing or moving would make it again.

import { ApiError, call, groupPath, path } from "./api.js";
import { h } from "./dom.js";
import { empty, href } from "./widgets.js";

const GONE = ["topic_not_found", "group_not_found"];

/** Gives null for the error that says so, and throws any other. @param {unknown} error */
export function nullIfGone(error) {
  if (error instanceof ApiError && GONE.includes(error.code)) return null;
  throw error;
}

/** What stands in place of the page. @param {"topic" | "group"} kind */
export const gonePage = (kind) =>
  empty(
    `This ${kind} is gone, or never was. `,
    h("a", { href: href(`${kind}s`) }, `Go to the ${kind}s.`),
  );

/** Throws unless the topic is there, and is not another of its name. @param {Topic} topic */
export async function checkTopic({ name, id }) {
  const found = await look(path("topics", name));
  if (!found) throw new Error(`Topic ${name} is gone, so nothing was done.`);
  if (found.id !== id)
    throw new Error(`Topic ${name} was deleted and made again, so nothing was done.`);
}

/** Throws unless the group is there. @param {string} name */
export async function checkGroup(name) {
  if (!(await look(groupPath(name))))
    throw new Error(`Group ${name} is gone, so nothing was done.`);
}

/** @param {string} url */
const look = (url) => call("GET", url).catch(nullIfGone);
