const watchers = new WeakMap<AbortSignal, Set<() => void>>();

function notify(this: AbortSignal): void {
  for (const watcher of [...(watchers.get(this) ?? [])]) watcher();
}

/**
 * Calls `watcher` when `signal` aborts, until the result is called. A signal gets one listener however many requests
 * share it, as Node warns of a leak past ten.
 */
export function onAbort(signal: AbortSignal | undefined, watcher: () => void): () => void {
  if (signal === undefined) return () => {};
  const all = watchers.get(signal) ?? new Set();
  watchers.set(signal, all.add(watcher));
  signal.addEventListener('abort', notify);
  return () => {
    if (all.delete(watcher) && all.size === 0) signal.removeEventListener('abort', notify);
  };
}
