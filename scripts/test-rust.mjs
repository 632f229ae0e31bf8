// Runs the Rust tests on the compilation that made the addon. `napi build` always names its target, and cargo shares
// nothing between a build that does and one that does not.
//
//   node scripts/test-rust.mjs [OPTIONS OF CARGO TEST]
import { spawnSync } from 'node:child_process';
import { hostTarget, ROOT } from './rust.mjs';

const args = ['test', '--release', '--workspace', '--target', hostTarget(), ...process.argv.slice(2)];
process.exitCode = spawnSync('cargo', args, { cwd: ROOT, stdio: 'inherit' }).status ?? 1;
