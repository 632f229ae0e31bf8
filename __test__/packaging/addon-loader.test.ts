import { execFileSync } from 'node:child_process';
import { cpSync, mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterEach, beforeEach, expect, test } from 'vitest';
import { PREBUILT_PLATFORMS, platformName } from '../../dist/src/addon/platform.js';

const readJson = (path) => JSON.parse(readFileSync(path, 'utf8'));
const { version } = readJson('package.json');
const platform = platformName();
const addonName = `tokenloom.${platform}.node`;
let project: string;
let installed: string;

beforeEach(() => {
  project = mkdtempSync(join(tmpdir(), 'tokenloom é '));
  installed = join(project, 'node_modules', 'tokenloom');
  for (const file of [
    'package.json',
    'dist/src/addon/index.js',
    'dist/src/addon/platform.js',
    'dist/src/errors/index.js',
  ]) {
    cpSync(file, join(installed, file));
  }
});
afterEach(() => rmSync(project, { recursive: true }));

function installPlatformPackage(packageVersion = version) {
  const folder = join(project, 'node_modules', `tokenloom-${platform}`);
  mkdirSync(folder);
  const manifest = { ...readJson(`npm/${platform}/package.json`), version: packageVersion };
  writeFileSync(join(folder, 'package.json'), JSON.stringify(manifest));
  cpSync(join('dist', addonName), join(folder, addonName));
  return join(folder, addonName);
}

/** Loads the addon in a new process, and tells which file that was, or how it failed. */
function load(setup = '') {
  const script = `${setup}
    let outcome;
    try {
      require('./node_modules/tokenloom/dist/src/addon/index.js').native();
      outcome = { file: Object.keys(require.cache).find((file) => file.endsWith('.node')) };
    } catch ({ name, code, message }) {
      outcome = { name, code, message };
    }
    console.log(JSON.stringify(outcome));`;
  return JSON.parse(execFileSync(process.execPath, ['-e', script], { cwd: project, encoding: 'utf8' }));
}

const failure = (code, text) => ({ name: 'ModelLoadError', code, message: expect.stringContaining(text) });

test('the platform package is used, unless an addon was built beside the code', () => {
  installPlatformPackage();
  expect(load().file).toContain(join(`tokenloom-${platform}`, addonName));
  cpSync(join('dist', addonName), join(installed, 'dist', addonName));
  expect(load().file).toContain(join('tokenloom', 'dist', addonName));
});

test('an addon that was built here is used whatever napi calls its ABI', () => {
  const name = `tokenloom.${process.platform}-${process.arch}-gnueabihf.node`;
  cpSync(join('dist', addonName), join(installed, 'dist', name));
  expect(load().file).toContain(name);
});

test('a missing package is named with the command that installs it', () => {
  expect(load()).toEqual(failure('NOT_FOUND', `npm install tokenloom-${platform}@${version}`));
});

test('an unsupported platform is named with the supported ones', () => {
  const outcome = load(`Object.defineProperty(process, 'platform', { value: 'freebsd' });`);
  expect(outcome).toEqual(failure('UNSUPPORTED', `freebsd-${process.arch}, only for darwin-arm64`));
});

test('a package of another version is refused', () => {
  installPlatformPackage('0.0.1');
  expect(load()).toEqual(failure('UNSUPPORTED', `cannot use tokenloom-${platform} 0.0.1`));
});

test('a binary that does not load is named', () => {
  writeFileSync(installPlatformPackage(), 'not a shared library');
  expect(load()).toEqual(failure('CORRUPT_FILE', `${addonName} does not load`));
});

test('npm/ has a package for each prebuilt platform, which installs there alone', () => {
  expect(readdirSync('npm').sort()).toEqual(PREBUILT_PLATFORMS);
  for (const name of PREBUILT_PLATFORMS) {
    const [os, cpu, abi] = name.split('-');
    const { libc, ...manifest } = readJson(`npm/${name}/package.json`);
    expect(manifest).toMatchObject({ name: `tokenloom-${name}`, version, os: [os], cpu: [cpu] });
    expect(manifest.files).toContain(`tokenloom.${name}.node`);
    expect(libc).toEqual({ gnu: ['glibc'], musl: ['musl'] }[abi]);
  }
});
