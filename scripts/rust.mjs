// What the scripts that build with Rust share.
import { spawnSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';

export const ROOT = fileURLToPath(new URL('..', import.meta.url));

/** The target that the addon is built for unless another is named. Ends the process if there is no Rust. */
export function hostTarget() {
  if (process.env.CARGO_BUILD_TARGET) return process.env.CARGO_BUILD_TARGET;
  const { stdout, stderr, error } = spawnSync('rustc', ['-vV'], { cwd: ROOT, encoding: 'utf8' });
  const host = /^host: (\S+)/m.exec(stdout ?? '')?.[1];
  if (host) return host;
  console.error(`Building tokenloom needs Rust (https://rustup.rs): ${error?.message ?? stderr}`);
  process.exit(1);
}
