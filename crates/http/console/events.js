// Reads an event stream with fetch, since EventSource cannot send a token.

import { ApiError, parse, send } from "./api.js";

/**
 * Yields the events of each chunk that arrives. An `error` event is thrown.
 * @param {string} method @param {string} url @param {import("./api.js").Options} options
 * @returns {AsyncGenerator<{type: string, id?: string, data: any}[]>}
 */
export async function* events(method, url, options) {
  const response = await send(method, url, {
    ...options,
    headers: { ...options.headers, Accept: "text/event-stream" },
  });
  const reader = response.body?.pipeThrough(new TextDecoderStream()).getReader();
  let rest = "";
  while (reader) {
    const { done, value } = await reader.read();
    if (done) return;
    const blocks = (rest + value).split("\n\n");
    rest = blocks.pop() ?? "";
    const found = blocks.map(fieldsOf).filter((fields) => fields.data);
    yield found
      .filter((it) => it.event !== "error")
      .map((it) => ({ type: it.event ?? "message", id: it.id, data: parse(it.data) }));
    const failure = found.find((it) => it.event === "error");
    if (failure) {
      const { code, detail } = JSON.parse(failure.data);
      throw new ApiError(code, detail);
    }
  }
}

/** @param {string} block @returns {Record<string, string>} */
function fieldsOf(block) {
  const split = (/** @type {string} */ line) => [
    line.split(":", 1)[0],
    line.slice(line.indexOf(":") + 1).trimStart(),
  ];
  return Object.fromEntries(block.split("\n").map(split));
}
