import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { compile, PACKAGE, projectWith } from './project.js';

const { exports } = JSON.parse(readFileSync(join(PACKAGE, 'package.json'), 'utf8'));
const entries = Object.keys(exports).filter((path) => !path.endsWith('.json'));

// Each entry point is compiled alone, because a library that one brings in would serve the others too.
test.each(entries)('the declarations of %s compile for ES2022 with no other library', (path) => {
  const project = projectWith({ 'program.mts': `export * from 'tokenloom${path.slice(1)}';` });
  // `URL`, `AbortSignal` and `Request` come from the compiler's defaults, or else from Node's types.
  expect(compile(project, '--noEmit', '--types', '', 'program.mts')).toBe('');
  expect(compile(project, '--noEmit', '--lib', 'es2022', '--types', 'node', 'program.mts')).toBe('');
});
