import { spawnSync } from 'node:child_process';
import { mkdirSync, symlinkSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { folderWith } from '../text/helpers.js';

/** The built package under test. Naming a release's shows that its program was right for it. */
export const PACKAGE = resolve(process.env.TOKENLOOM_PACKAGE ?? '.');

/** A user's project with these files, and tokenloom among its dependencies. */
export function projectWith(files) {
  const project = folderWith(files);
  mkdirSync(join(project, 'node_modules'));
  symlinkSync(PACKAGE, join(project, 'node_modules/tokenloom'), 'junction');
  symlinkSync(resolve('node_modules/@types'), join(project, 'node_modules/@types'), 'junction');
  return project;
}

/** Compiles strictly for ES2022, and returns the compiler's complaints. */
export function compile(project, ...args) {
  const tsc = [resolve('node_modules/typescript/bin/tsc'), '--strict', '--target', 'es2022', '--module', 'node16'];
  const { status, stdout, stderr } = spawnSync(process.execPath, [...tsc, ...args], { cwd: project, encoding: 'utf8' });
  return status === 0 ? '' : `${status}: ${stdout}${stderr}`;
}
