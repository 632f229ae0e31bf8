// Packs a release: a tarball for each addon that `napi artifacts` has put in npm/ or a build in dist/, and a root
// tarball that has no addon and depends on those. Unlike `napi pre-publish`, it publishes nothing.
//
//   node scripts/pack-release.mjs OUT_DIR [--all]      --all fails unless every platform's addon is there
import { execFileSync } from 'node:child_process';
import { cpSync, existsSync, mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { parseArgs } from 'node:util';

const root = fileURLToPath(new URL('..', import.meta.url));
const { values, positionals } = parseArgs({ allowPositionals: true, options: { all: { type: 'boolean' } } });
if (positionals.length !== 1) throw new Error('usage: node scripts/pack-release.mjs OUT_DIR [--all]');
const out = resolve(positionals[0]);

const readManifest = (folder) => JSON.parse(readFileSync(join(folder, 'package.json'), 'utf8'));
const addonOf = (platform) => `tokenloom.${platform}.node`;
const findAddon = (platform) =>
  [join('npm', platform), 'dist'].map((folder) => join(root, folder, addonOf(platform))).find(existsSync);

/** Packs `files` (their path in the package, and where they are now) with the licences under `manifest`. */
function pack(manifest, files) {
  const stage = mkdtempSync(join(tmpdir(), 'tokenloom-pack-'));
  try {
    const licences = ['LICENSE-MIT', 'LICENSE-APACHE'].map((name) => [name, join(root, name)]);
    for (const [name, source] of [...files, ...licences]) cpSync(source, join(stage, name), { recursive: true });
    writeFileSync(join(stage, 'package.json'), `${JSON.stringify(manifest, null, 2)}\n`);
    execFileSync('npm', ['pack', '--loglevel=error', '--pack-destination', out], { cwd: stage, stdio: 'inherit' });
  } finally {
    rmSync(stage, { recursive: true });
  }
}

const platforms = readdirSync(join(root, 'npm'));
const built = platforms.filter(findAddon);
if (built.length < (values.all ? platforms.length : 1)) {
  throw new Error(`there is no addon for ${platforms.filter((platform) => !built.includes(platform)).join(', ')}`);
}

mkdirSync(out, { recursive: true });
const { scripts, devDependencies, devEngines, napi, ...manifest } = readManifest(root);
// These are added here and never committed, because they name a version that is not yet published.
manifest.optionalDependencies = {};
for (const platform of built) {
  const folder = join(root, 'npm', platform);
  const platformManifest = { ...readManifest(folder), version: manifest.version };
  platformManifest.files.push('LICENSE-*');
  manifest.optionalDependencies[platformManifest.name] = manifest.version;
  pack(platformManifest, [
    ['README.md', join(folder, 'README.md')],
    [addonOf(platform), findAddon(platform)],
  ]);
}
const rootFiles = ['README.md', ...manifest.files].filter((name) => existsSync(join(root, name)));
pack(
  { ...manifest, files: [...manifest.files, '!dist/*.node'] },
  rootFiles.map((name) => [name, join(root, name)]),
);
