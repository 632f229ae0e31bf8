// Builds and drives the Rust side, ../rust.
import { execFileSync, spawn } from 'node:child_process';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import { hostTarget } from '../../scripts/rust.mjs';

const path = (relative) => fileURLToPath(new URL(relative, import.meta.url));

const PROGRAMS = ['--bins', '--bench', 'kernels'];
let executables;

/** The path of one of the package's programs. It builds into the workspace's target, where its dependencies are. */
export function built(name) {
  executables ??= execFileSync(
    'cargo',
    ['build', '--release', '--target', hostTarget(), ...PROGRAMS, '--message-format=json-render-diagnostics'],
    {
      cwd: path('../rust'),
      env: { CARGO_TARGET_DIR: path('../../target'), ...process.env },
      encoding: 'utf8',
      maxBuffer: 1 << 28,
      stdio: ['ignore', 'pipe', 'inherit'],
    },
  )
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line))
    .filter((message) => message.executable);
  return executables.find((message) => message.target.name === name).executable;
}

/** A process that has prepared one workload and run it once. `digest` sums up that run's result. */
export async function rustWorkload(command) {
  const child = spawn(built('tokenloom-benches'), { stdio: ['pipe', 'pipe', 'inherit'] });
  const answers = createInterface({ input: child.stdout })[Symbol.asyncIterator]();
  async function ask(question) {
    child.stdin.write(`${JSON.stringify(question)}\n`);
    const { done, value } = await answers.next();
    if (done) throw new Error(`the Rust side failed on ${JSON.stringify(question)}`);
    return JSON.parse(value);
  }
  return {
    digest: await ask(command),
    time: (milliseconds = 0) => ask({ command: 'time', milliseconds }),
    close: () => child.stdin.end(),
  };
}
