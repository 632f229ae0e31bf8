// Timing and printing, for all the benchmarks.
import { cpus } from 'node:os';
import { parseArgs } from 'node:util';
import { onQuietHost } from './quiet-host.mjs';

/** The command line. Every benchmark takes --json, --rounds N, and --quick for sizes that only show that it works. */
export function commandLine(options = {}) {
  const common = { json: { type: 'boolean' }, quick: { type: 'boolean' }, rounds: { type: 'string' } };
  const { values, positionals } = parseArgs({ options: { ...common, ...options }, allowPositionals: true });
  const count = (name) => {
    if (values[name] === undefined || /^[1-9]\d*$/.test(values[name])) return values[name] && Number(values[name]);
    throw new Error(`--${name} must be a positive integer`);
  };
  return { ...values, positionals, count, rounds: count('rounds') ?? (values.quick ? 2 : 5) };
}

/** The mean milliseconds of `run`, repeated for at least `milliseconds`. */
export async function time(run, milliseconds = 0) {
  const start = performance.now();
  let runs = 0;
  do {
    const result = run();
    if (result instanceof Promise) await result;
    runs += 1;
  } while (performance.now() - start < milliseconds);
  return (performance.now() - start) / runs;
}

/** The median of some samples, and their range. */
export function summarize(samples) {
  const sorted = samples.toSorted((a, b) => a - b);
  const median = (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
  return { median, min: sorted[0], max: sorted.at(-1) };
}

/** Samples each side once a round, in alternating order, so that a slow spell of the machine hits them all. */
export async function takeTurns(rounds, samplers) {
  const sides = samplers.map((sample) => ({ sample, samples: [] }));
  for (let round = 0; round < rounds; round++) {
    for (const side of round % 2 ? sides.toReversed() : sides) side.samples.push(await onQuietHost(side.sample));
  }
  return sides.map((side) => summarize(side.samples));
}

/** Three significant digits. */
export const rounded = (value) => Number(value.toPrecision(3)).toLocaleString('en', { maximumFractionDigits: 6 });

/** A median with its range. */
export const withSpread = ({ median, min, max }) =>
  min < max ? `${rounded(median)} (${rounded(min)} to ${rounded(max)})` : rounded(median);

/** A Markdown table. */
export const table = (head, rows) =>
  [head, head.map(() => '---'), ...rows].map((row) => `| ${row.join(' | ')} |`).join('\n');

/** Prints `results` as JSON, or as a Markdown table whose `columns` map a heading to a cell. The JSON has the table too. */
export function print({ json, rounds }, method, results, columns) {
  const machine = { cpu: cpus()[0]?.model.trim(), node: process.version };
  const rows = results.map((result) => Object.values(columns).map((cell) => cell(result)));
  const markdown = `${table(Object.keys(columns), rows)}\n\n${method} ${machine.cpu}, Node ${machine.node}.`;
  console.log(json ? JSON.stringify({ ...machine, method, rounds, results, markdown }, null, 2) : markdown);
}
