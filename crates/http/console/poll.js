// Keeps a view fresh while it is on screen, and asks nothing while the tab is hidden.

import { markFresh, markOld } from "./freshness.js";

const INTERVAL_MS = 2000;
/** A run that takes longer than this leaves the figures old. */
const LATE_MS = 3000;

/**
 * Runs `load` now and after each interval, until `signal` aborts. Runs never overlap, so no old reply replaces a newer one.
 * @param {AbortSignal} signal
 * @param {{show: (error: unknown) => void}} notice Gets each failure, and null after each success.
 * @param {(signal: AbortSignal) => Promise<void>} load
 * @returns {() => void} Starts a run at once.
 */
export function poll(signal, notice, load) {
  let current = new AbortController();
  let [timer, late] = [0, 0];
  /** @type {number | null} */
  let lastSuccess = null;
  async function run() {
    current.abort();
    clearTimeout(timer);
    clearTimeout(late);
    if (signal.aborted) markFresh(run);
    if (signal.aborted || document.hidden) return;
    late = window.setTimeout(() => markOld(run, lastSuccess), LATE_MS);
    const mine = (current = new AbortController());
    const failure = await load(mine.signal).then(
      () => null,
      (error) => error,
    );
    if (mine.signal.aborted) return;
    clearTimeout(late);
    if (!failure) lastSuccess = Date.now();
    // With no figures yet, the failure says all that there is to say.
    if (failure && lastSuccess) markOld(run, lastSuccess);
    else markFresh(run);
    notice.show(failure);
    timer = window.setTimeout(run, INTERVAL_MS);
  }
  signal.addEventListener("abort", run);
  document.addEventListener("visibilitychange", run, { signal });
  queueMicrotask(run);
  return run;
}
