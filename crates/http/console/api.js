// The one door to the broker: URLs, the token, exact numbers and errors.

const TOKEN_KEY = "lowwater.token";
/** After this long with no answer, a request is given up. */
const PATIENCE_MS = 60_000;
/** Members that can pass 2^53, where a JavaScript number loses digits. */
const EXACT = /^(.*offset|.*_mark|lag|lost|would_lose|timestamp|from|resume_at|clean_until)$/;

export class ApiError extends Error {
  /** @param {string} code @param {string} detail @param {boolean} [isInDoubt] */
  constructor(code, detail, isInDoubt = false) {
    super(detail);
    this.code = code;
    /** Whether the request may have been carried out all the same. */
    this.isInDoubt = isInDoubt;
  }
}

/** Fires "unauthenticated" when the broker wants a token, or another one. */
export const session = new EventTarget();

export const token = {
  get: () => sessionStorage.getItem(TOKEN_KEY),
  set: (/** @type {string} */ value) => sessionStorage.setItem(TOKEN_KEY, value),
  forget: () => sessionStorage.removeItem(TOKEN_KEY),
};

/** A relative URL under v1/. @param {(string | number)[]} parts */
export function path(...parts) {
  // Browsers and proxies resolve these even when escaped, and the request would reach another route.
  const odd = parts.find((part) => /^\.{0,2}$|\//.test(String(part)));
  if (odd !== undefined)
    throw new ApiError("invalid_name", `no topic can be called "${odd}"; check the name`);
  return `v1/${parts.map(encodeURIComponent).join("/")}`;
}

/** A group's URL. Its name may be anything, so it is in the query. @param {string} group @param {string[]} parts */
export const groupPath = (group, ...parts) =>
  `${path("groups", "-", ...parts)}?${new URLSearchParams({ group })}`;

/** @param {string} text @returns {any} */
export function parse(text) {
  /** @param {string} key @param {unknown} value @param {{source?: string}} [context] */
  const revive = (key, value, context) =>
    typeof value === "number" && EXACT.test(key) ? BigInt(context?.source ?? value) : value;
  return JSON.parse(text, revive);
}

/**
 * @typedef {object} Options
 * @property {Record<string, string>} [query]
 * @property {object | string} [body] A string is sent as it is.
 * @property {Record<string, string>} [headers]
 * @property {AbortSignal} [signal]
 */

/** A successful response, or an ApiError. @param {string} method @param {string} url @param {Options} options */
export async function send(method, url, { query, body, headers, signal }) {
  const secret = token.get();
  const mayChange = method !== "GET";
  const late = new AbortController();
  const timer = setTimeout(() => late.abort(), PATIENCE_MS);
  const response = await fetch(query ? `${url}?${new URLSearchParams(query)}` : url, {
    method,
    signal: AbortSignal.any([late.signal, ...(signal ? [signal] : [])]),
    cache: "no-store",
    headers: { ...(secret && { Authorization: `Bearer ${secret}` }), ...headers },
    body: typeof body === "object" ? JSON.stringify(body) : body,
  })
    .catch((error) => {
      if (signal?.aborted) throw error;
      const detail = late.signal.aborted
        ? "the broker has not answered for a minute"
        : "the broker does not answer; check that it is running";
      throw new ApiError("unreachable", detail, mayChange);
    })
    .finally(() => clearTimeout(timer));
  if (response.ok) return response;
  const problem = await response.json().catch(() => ({}));
  if (response.status === 401) session.dispatchEvent(new Event("unauthenticated"));
  throw new ApiError(
    problem.code ?? "unknown",
    problem.detail ?? `the server answered ${response.status}`,
    mayChange && response.status >= 500,
  );
}

/** @param {string} method @param {string} url @param {Options} [options] @returns {Promise<any>} */
export async function call(method, url, options = {}) {
  const text = await (await send(method, url, options)).text();
  options.signal?.throwIfAborted();
  return text ? parse(text) : null;
}
