// Runs the Criterion benches of the kernels, and prints one table.
//
//   node benches/languages/kernels.mjs [FILTER] [--json] [--quick]
//
// For Criterion's own report and its comparison with a baseline, run `cargo bench` in benches/rust.
import { execFileSync } from 'node:child_process';
import { mkdtempSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { basename, dirname, join } from 'node:path';
import { commandLine, print, withSpread } from '../measure.mjs';
import { onQuietHost } from '../quiet-host.mjs';
import { built } from './rust.mjs';

const options = commandLine();
const home = mkdtempSync(join(tmpdir(), 'tokenloom-criterion-'));
const read = (...path) => JSON.parse(readFileSync(join(home, ...path), 'utf8'));
const kernels = new Map();
try {
  const brief = options.quick ? ['--warm-up-time', '0.001', '--measurement-time', '0.01'] : [];
  const env = { ...process.env, CRITERION_HOME: home };
  const criterion = (args, stdout) =>
    execFileSync(built('kernels'), ['--bench', ...args], { env, encoding: 'utf8', stdio: ['ignore', stdout, 2] });
  for (const [name] of criterion(['--list', ...options.positionals], 'pipe').matchAll(/^.+(?=: benchmark$)/gm)) {
    await onQuietHost(() => criterion([...brief, '--exact', name], 2));
  }
  for (const file of readdirSync(home, { recursive: true }).sort()) {
    if (basename(file) !== 'benchmark.json' || basename(dirname(file)) !== 'new') continue;
    const { group_id: kernel, function_id: set, throughput } = read(file);
    const { point_estimate, confidence_interval } = read(dirname(file), 'estimates.json').median;
    const nanoseconds = [point_estimate, confidence_interval.upper_bound, confidence_interval.lower_bound];
    const [median, min, max] = nanoseconds.map((each) => throughput.Elements / each);
    kernels.set(kernel, { ...kernels.get(kernel), [set]: { median, min, max } });
  }
} finally {
  rmSync(home, { recursive: true });
}

const results = [...kernels].map(([kernel, sets]) => ({ kernel, sets }));
const column = (set) => [set, (row) => (row.sets[set] ? withSpread(row.sets[set]) : '')];
const method =
  'Billions a second on one thread: multiply-adds for attention and for matmul (1024 x 1024 weights, which stay in ' +
  "the cache, times 1 or 32 tokens), and values for the rest. Criterion's median and its 95% confidence interval.";
print({ json: options.json }, method, results, {
  Kernel: (row) => row.kernel,
  ...Object.fromEntries(results.flatMap((row) => Object.keys(row.sets)).map(column)),
});
