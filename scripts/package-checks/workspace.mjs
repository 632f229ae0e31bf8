// What the package checks share: a scratch folder, a tiny model, and one install of the release tarballs.
import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import { existsSync, mkdirSync, mkdtempSync, readdirSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { delimiter, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { writeTinyModel } from '../tiny-model.mjs';

const PIECES = ['Hello', ' from', ' a tiny', ' model'];
export const PROMPT = 'Say hello.\n';
export const ANSWER = PIECES.join('');

export const root = fileURLToPath(new URL('../..', import.meta.url));
export const scratch = mkdtempSync(join(tmpdir(), 'tokenloom-package-'));
export const model = await writeTinyModel(join(scratch, 'model'), { says: PIECES });

/** The PATH of a user who has neither Rust nor this checkout. */
const PLAIN_PATH = process.env.PATH.split(delimiter)
  .filter((folder) => !folder.startsWith(root) && !existsSync(join(folder, 'cargo')))
  .join(delimiter);

/** Runs a command with no Rust on the PATH, unless `env` brings it back, and returns its output. */
export function run(cwd, command, args, env = {}) {
  const { status, signal, error, stdout, stderr } = spawnSync(command, args, {
    cwd,
    env: { ...process.env, PATH: PLAIN_PATH, npm_config_audit: 'false', npm_config_fund: 'false', ...env },
    encoding: 'utf8',
    maxBuffer: 1 << 26,
    stdio: ['ignore', 'pipe', 'pipe'],
  });
  assert.equal(status, 0, `${command} ${args.join(' ')}: ${error?.message ?? signal ?? status}\n${stdout}${stderr}`);
  return stdout;
}

/** A new project in which `npm install` has run with these arguments. */
export function install(name, args, env) {
  const project = join(scratch, name);
  mkdirSync(project);
  writeFileSync(join(project, 'package.json'), '{ "private": true }\n');
  run(project, 'npm', ['install', '--prefer-offline', ...args], env);
  const body = `loadModel(${JSON.stringify(model)})
    .then((model) => model.generate(${JSON.stringify(PROMPT)}))
    .then(({ text }) => console.log(text));\n`;
  writeFileSync(join(project, 'generate.mjs'), `import { loadModel } from 'tokenloom';\n${body}`);
  writeFileSync(join(project, 'generate.cjs'), `const { loadModel } = require('tokenloom');\n${body}`);
  return project;
}

export function assertGenerates(project, command, args) {
  assert.equal(run(project, command, args).trim(), ANSWER, `${command} ${args.join(' ')}`);
}

let release;

/** The tarballs that a release would publish for this platform, and a project that has installed them. */
export function installedRelease() {
  if (release) return release;
  const folder = join(scratch, 'tarballs');
  run(root, 'node', ['scripts/pack-release.mjs', folder]);
  const find = (pattern) =>
    join(
      folder,
      readdirSync(folder).find((name) => pattern.test(name)),
    );
  const tarball = find(/^tokenloom-\d/);
  const tarballs = [tarball, find(/^tokenloom-linux-x64-gnu-/)];
  release = { tarball, tarballs, project: install('release', ['--ignore-scripts', ...tarballs]) };
  return release;
}
