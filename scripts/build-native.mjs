// Builds the addon and puts it where src/native.ts looks first.
//
//   node scripts/build-native.mjs                                      for this machine
//   node scripts/build-native.mjs --platform NAME --target TRIPLE      for a release; --zig links with cargo-zigbuild
//
// It builds the whole workspace, as `cargo test` does, so that both share one compilation.
import { spawnSync } from 'node:child_process';
import { copyFileSync, mkdirSync, renameSync } from 'node:fs';
import { createRequire } from 'node:module';
import { fileURLToPath } from 'node:url';
import { parseArgs } from 'node:util';

const root = new URL('..', import.meta.url);
const { platformName } = createRequire(import.meta.url)('../dist/src/addon/platform.js');
const { platform, target, zig } = parseArgs({
  options: {
    platform: { type: 'string', default: platformName() },
    target: { type: 'string' },
    zig: { type: 'boolean' },
  },
}).values;

const command = [zig ? 'zigbuild' : 'build', '--release', '--workspace', '--message-format=json-render-diagnostics'];
if (target) command.push('--target', target);
const env = { ...process.env };
// Rust links musl statically by default, and then cannot make a shared library.
if (platform.endsWith('-musl')) env.RUSTFLAGS = `${env.RUSTFLAGS ?? ''} -C target-feature=-crt-static`;

const cargo = spawnSync('cargo', command, {
  cwd: root,
  env,
  encoding: 'utf8',
  maxBuffer: 1 << 28,
  stdio: ['ignore', 'pipe', 'inherit'],
});
if (cargo.error) console.error(`Building tokenloom needs Rust (https://rustup.rs): ${cargo.error.message}`);
if (cargo.status !== 0) process.exit(1);

const library = cargo.stdout
  .split('\n')
  .filter((line) => line.startsWith('{'))
  .map((line) => JSON.parse(line))
  .find((message) => message.reason === 'compiler-artifact' && message.target.name === 'tokenloom_node')
  .filenames.find((name) => /\.(so|dylib|dll)$/.test(name));

// Renamed into place: writing over an addon that a process has mapped would crash that process.
const addon = fileURLToPath(new URL(`dist/tokenloom.${platform}.node`, root));
mkdirSync(new URL('dist', root), { recursive: true });
copyFileSync(library, `${addon}.tmp`);
renameSync(`${addon}.tmp`, addon);
