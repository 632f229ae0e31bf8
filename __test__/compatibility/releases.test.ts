import { execFile } from 'node:child_process';
import { cpSync, readdirSync, readFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';
import { mockHub } from '../hub/mock-hub.js';
import { compile, projectWith } from './project.js';

const programs = join(import.meta.dirname, 'programs');
const stored = join(import.meta.dirname, '../fixtures/releases');
/** CI also names the oldest Node that the package supports, on which vitest itself cannot run. */
const node = process.env.TOKENLOOM_NODE ?? process.execPath;
const versions = readdirSync(stored).sort();

test('each release has a program and stored files', () => {
  expect(versions).toContain('0.1.0');
  expect(readdirSync(programs).map((name) => basename(name, '.mts'))).toEqual(versions);
});

test.each(versions)('a program for %s compiles, runs, and opens what that release stored', async (version) => {
  const project = projectWith({ 'program.mts': readFileSync(join(programs, `${version}.mts`)) });
  cpSync(join(stored, version), join(project, 'stored'), { recursive: true });
  expect.soft(compile(project, '--types', 'node', '--skipLibCheck', 'program.mts')).toBe('');

  const hub = await mockHub({});
  const env = { ...process.env, HF_HUB_CACHE: join(project, 'stored/hub') };
  const { stdout } = await promisify(execFile)(node, ['program.mjs', join(project, 'stored')], {
    cwd: project,
    env,
  });
  expect(stdout).toBe('done\n');
  // A listing that could not be read would have been asked for again.
  expect(hub.requests).toEqual([]);
});
