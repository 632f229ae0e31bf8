// Builds the addon for this machine and puts it where src/native.ts looks first.
// It builds the whole workspace, as `cargo test` does, so that both share one compilation.
import { spawnSync } from 'node:child_process';
import { copyFileSync, mkdirSync, renameSync } from 'node:fs';
import { createRequire } from 'node:module';
import { fileURLToPath } from 'node:url';

const root = new URL('..', import.meta.url);
const { platformName } = createRequire(import.meta.url)('../dist/src/platform.js');

const cargo = spawnSync('cargo', ['build', '--release', '--workspace', '--message-format=json-render-diagnostics'], {
  cwd: root,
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
const addon = fileURLToPath(new URL(`dist/tokenloom.${platformName()}.node`, root));
mkdirSync(new URL('dist', root), { recursive: true });
copyFileSync(library, `${addon}.tmp`);
renameSync(`${addon}.tmp`, addon);
