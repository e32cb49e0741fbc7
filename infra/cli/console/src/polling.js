// Repeats work while somebody is looking.

export const POLL_MILLISECONDS = 2000;

/**
 * The first call comes after a pause. A hidden tab makes none, and makes one as soon as it shows again.
 * @param {AbortSignal} left Ends it.
 * @param {() => Promise<unknown>} work
 */
export async function keepPolling(left, work) {
  while (!left.aborted) {
    await pause();
    if (!left.aborted && !document.hidden) await work();
  }
}

/** @returns {Promise<void>} */
function pause() {
  return new Promise((resolve) => {
    const end = () => {
      clearTimeout(timer);
      document.removeEventListener("visibilitychange", end);
      resolve();
    };
    const timer = setTimeout(end, POLL_MILLISECONDS);
    document.addEventListener("visibilitychange", end);
  });
}
