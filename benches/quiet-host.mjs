// On a virtual machine the host can give our CPU time to other guests. That slows engines unequally, so a measurement
// during which it happened is taken again.
import { existsSync, readFileSync } from 'node:fs';

const MOST_STOLEN = 0.03;
const PATIENCE_MINUTES = 20;

/** Linux's clock ticks by kind, of which the eighth is stolen time. Other systems report none. */
const ticks = () =>
  existsSync('/proc/stat') ? readFileSync('/proc/stat', 'utf8').split(/\s+/).slice(1, 9).map(Number) : [];

let warnedAt = 0;
function warn(stolen) {
  if (Date.now() - warnedAt < 10_000) return;
  warnedAt = Date.now();
  console.error(`The host withheld ${Math.round(stolen * 100)}% of the CPU time; measuring again.`);
}

/** The result of the first run of `measure` during which the host withheld next to no CPU time. */
export async function onQuietHost(measure) {
  const deadline = Date.now() + PATIENCE_MINUTES * 60_000;
  do {
    const before = ticks();
    const result = await measure();
    const spent = ticks().map((count, index) => count - before[index]);
    const stolen = spent.length === 0 ? 0 : spent[7] / spent.reduce((sum, count) => sum + count, 1);
    if (stolen <= MOST_STOLEN) return result;
    warn(stolen);
  } while (Date.now() < deadline);
  throw new Error(`the host was too busy for ${PATIENCE_MINUTES} minutes`);
}
