import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';

export const MAIN = join(import.meta.dirname, '../../dist/src/cli/main.js');

/** Starts the command. `output` grows as it writes, and `ended` resolves to that and the exit code. */
export function start(args) {
  const child = spawn(process.execPath, [MAIN, ...args]);
  onTestFinished(() => child.kill('SIGKILL'));
  const output = { stdout: '', stderr: '' };
  for (const name of Object.keys(output)) {
    child[name].setEncoding('utf8').on('data', (text) => {
      output[name] += text;
    });
  }
  return { child, output, ended: once(child, 'close').then(([code]) => ({ code, ...output })) };
}

/** Runs the command to its end. */
export function tokenloom(args, input = undefined) {
  const { child, ended } = start(args);
  child.stdin.end(input);
  return ended;
}
