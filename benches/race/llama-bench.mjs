// llama.cpp's turn in the race, timed by its own programs. They sample no tokens, so they do a little less work.
import { execFileSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';

const run = (program, args) =>
  execFileSync(program, args.map(String), { encoding: 'utf8', stdio: ['ignore', 'pipe', 'pipe'], maxBuffer: 1 << 26 });

/** The figures of `workloads`. Several streams need `llama-batched-bench` beside `program`, and are left out without it. */
export function llamaBench(program, { file, threads, workloads }) {
  const common = ['-m', file, '-t', threads, '-ngl', 0];
  const batched = join(dirname(program), basename(program).replace('llama-bench', 'llama-batched-bench'));
  const figures = {};
  function bench(...args) {
    const [result] = JSON.parse(run(program, [...common, '-r', 1, '-o', 'json', ...args]));
    figures.build = result.build_commit;
    return result.avg_ts;
  }
  const rates = {
    prompt: ({ promptTokens }) => bench('-p', promptTokens, '-n', 0),
    decode: ({ promptTokens, newTokens }) => bench('-p', 0, '-n', newTokens, '-d', promptTokens),
    total({ promptTokens, newTokens, streams }) {
      if (batched === program || !existsSync(batched)) return undefined;
      const sizes = ['-npp', promptTokens, '-ntg', newTokens, '-npl', streams, '-c', 256 * streams];
      const lines = run(batched, [...common, ...sizes, '--output-format', 'jsonl']).split('\n');
      return (streams * newTokens) / JSON.parse(lines.findLast((line) => line.startsWith('{'))).t;
    },
  };
  for (const workload of workloads) {
    for (const [name, rate] of Object.entries(workload.figures)) figures[name] = rates[rate](workload);
  }
  return figures;
}
