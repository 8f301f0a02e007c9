// Keeps a view fresh while it is on screen, and asks nothing while the tab is hidden.

const INTERVAL_MS = 2000;

/**
 * Runs `load` now and after each interval, until `signal` aborts. Runs never overlap, so no old reply replaces a newer one.
 * @param {AbortSignal} signal
 * @param {{show: (error: unknown) => void}} notice Gets each failure, and null after each success.
 * @param {(signal: AbortSignal) => Promise<void>} load
 * @returns {() => void} Starts a run at once.
 */
export function poll(signal, notice, load) {
  let current = new AbortController();
  let timer = 0;
  async function run() {
    current.abort();
    clearTimeout(timer);
    if (signal.aborted || document.hidden) return;
    const mine = (current = new AbortController());
    const failure = await load(mine.signal).then(
      () => null,
      (error) => error,
    );
    if (mine.signal.aborted) return;
    notice.show(failure);
    timer = window.setTimeout(run, INTERVAL_MS);
  }
  signal.addEventListener("abort", run);
  document.addEventListener("visibilitychange", run, { signal });
  queueMicrotask(run);
  return run;
}
