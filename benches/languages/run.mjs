// The same workloads from TypeScript, from tokenloom-core in plain Rust, and from the published god-graph crate.
//
//   node benches/languages/run.mjs [--json] [--rounds N] [--quick]
//
// Under `taskset -c 0` every side has one thread.
import { commandLine, print, rounded, takeTurns, time, withSpread } from '../measure.mjs';
import { built, rustWorkload } from './rust.mjs';
import { makeWorkloads } from './workloads.mjs';

const options = commandLine();
const SAMPLE_MS = options.quick ? 0 : 150;
// god-graph's speed keeps these small.
const sizes = {
  ...{ heads: 4, degree: 8, tolerance: 1e-9 },
  ...(options.quick
    ? { tokens: 16, width: 64, inner: 96, layers: 1, vocabulary: 256, promptTokens: 4, newTokens: 2, nodes: 400 }
    : {
        tokens: 256,
        width: 256,
        inner: 704,
        layers: 4,
        vocabulary: 1000,
        promptTokens: 16,
        newTokens: 8,
        nodes: 20_000,
      }),
};

function checkAgreement(name, side, expected, actual, tolerance) {
  if (Math.abs(actual - expected) <= tolerance * expected) return;
  throw new Error(`${name}: the result from ${side} sums to ${actual}, and that from TypeScript to ${expected}`);
}

built('tokenloom-benches');
const { list, iterations, model, threads, kernel } = await makeWorkloads(sizes);
process.env.RAYON_NUM_THREADS = String(threads);
const results = [];
for (const { name, title, ours, theirs, variants = 1, agreement, run, digest } of list) {
  const request = { name, sizes: { ...sizes, iterations } };
  const expected = digest(await run());
  const sides = [await rustWorkload({ command: 'ours', ...request })];
  checkAgreement(name, 'Rust', expected, sides[0].digest, 1e-9);
  for (let variant = 0; variant < variants; variant++) {
    sides.push(await rustWorkload({ command: 'original', variant, ...request }));
    if (agreement) checkAgreement(name, 'god-graph', expected, sides.at(-1).digest, agreement);
  }
  const samplers = [() => time(run, SAMPLE_MS), ...sides.map((side) => () => side.time(SAMPLE_MS))];
  const [typeScriptMs, rustMs, ...others] = await takeTurns(options.rounds, samplers);
  const [godGraphMs] = others.sort((a, b) => a.median - b.median);
  for (const side of sides) side.close();
  results.push({ name, title, ours, theirs, sameResult: Boolean(agreement), typeScriptMs, rustMs, godGraphMs });
}
await model.dispose();

const method =
  `Milliseconds a call: the median and range of ${options.rounds} rounds taken in turns, on the ${kernel} kernels. ` +
  'god-graph is 0.6.0-alpha with its simd feature, by the faster of its calls where it has two. The three results ' +
  'are checked against each other, except in the starred rows: there god-graph computes no Llama, and has no KV ' +
  'cache, so only the sizes are alike.';
print(options, method, results, {
  Workload: (row) => row.title + (row.sameResult ? '' : ' \\*'),
  TypeScript: (row) => withSpread(row.typeScriptMs),
  'Plain Rust': (row) => withSpread(row.rustMs),
  'god-graph': (row) => withSpread(row.godGraphMs),
  "TypeScript's share of Rust's speed": (row) => `${Math.round((100 * row.rustMs.median) / row.typeScriptMs.median)}%`,
  'TypeScript against god-graph': (row) => `${rounded(row.godGraphMs.median / row.typeScriptMs.median)}x`,
  'Precision, threads: ours': (row) => row.ours,
  "god-graph's": (row) => row.theirs,
});
