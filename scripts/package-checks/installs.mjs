// The three ways to install.
import assert from 'node:assert/strict';
import { existsSync, mkdirSync, readdirSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { hostTarget } from '../rust.mjs';
import { assertGenerates, install, installedRelease, model, PROMPT, root, run, scratch } from './workspace.mjs';

/** Loads each entry point both ways, which must give the same objects, and asks the server for its page. */
const ENTRY_POINTS = `
  import assert from 'node:assert/strict';
  import { createRequire } from 'node:module';
  const require = createRequire(process.cwd() + '/');
  for (const path of Object.keys(require('tokenloom/package.json').exports)) {
    if (path.endsWith('.json')) continue;
    const name = 'tokenloom' + path.slice(1);
    const imported = await import(name);
    for (const [key, value] of Object.entries(require(name))) assert.equal(imported[key], value, name + ' ' + key);
  }
  const handler = require('tokenloom/server').createHandler(new Promise(() => {}), { logger: false });
  assert.match(await (await handler(new Request('http://localhost/'))).text(), /<title>tokenloom/);
  assert.match(await (await handler(new Request('http://localhost/metrics'))).text(), /# TYPE/);`;

function checkProject(project) {
  assertGenerates(project, 'node', ['generate.mjs']);
  assertGenerates(project, 'node', ['generate.cjs']);
  assertGenerates(project, 'npx', ['--no', 'tokenloom', 'run', model, PROMPT]);
  run(project, 'node', ['--input-type=module', '--eval', ENTRY_POINTS]);
  return 'generates through import, require and npx';
}

/** The root tarball, which must hold no addon, with the platform's. */
export function checkRelease() {
  const { project } = installedRelease();
  const addons = readdirSync(join(project, 'node_modules/tokenloom/dist')).filter((name) => name.endsWith('.node'));
  assert.deepEqual(addons, []);
  return checkProject(project);
}

/** The one tarball of `npm pack`, with the addon inside. The checkout is built already, so `prepare` is left out. */
export function checkTarball() {
  const name = run(root, 'npm', ['pack', '--ignore-scripts', '--silent', '--pack-destination', scratch]);
  return checkProject(install('tarball', ['--ignore-scripts', join(scratch, name.trim().split('\n').at(-1))]));
}

/** The last commit, built by `prepare`. */
export function checkGit() {
  // A copy, because this build would overwrite the checkout's own crates. Only the dependencies are reused.
  const target = join(scratch, 'target');
  for (const folder of ['release', join(hostTarget(), 'release')]) {
    const built = resolve(root, process.env.CARGO_TARGET_DIR ?? 'target', folder);
    const parts = ['.fingerprint', 'build', 'deps'].map((part) => join(built, part)).filter(existsSync);
    mkdirSync(join(target, folder), { recursive: true });
    if (parts.length > 0) run(root, 'cp', ['-a', '--reflink=auto', ...parts, join(target, folder)]);
  }

  // This checks the route and not the speed, so our own crates are optimized lightly, which saves minutes.
  const wrapper = join(scratch, 'rustc-quickly');
  writeFileSync(wrapper, '#!/bin/sh\nexec "$@" -C opt-level=1\n', { mode: 0o755 });
  const env = { PATH: process.env.PATH, CARGO_TARGET_DIR: target, RUSTC_WORKSPACE_WRAPPER: wrapper };
  const commit = run(root, 'git', ['rev-parse', 'HEAD']).trim();
  return checkProject(install('git', [`git+${pathToFileURL(resolve(root))}#${commit}`], env));
}
