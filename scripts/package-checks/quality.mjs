// Size, import time, and what the linters of packages say.
import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { install, installedRelease, root, run } from './workspace.mjs';

const MAX_INSTALL_MB = 30;
const MAX_IMPORT_MS = 50;

const TIMED_IMPORT = `
  import { createRequire } from 'node:module';
  const startedAt = performance.now();
  await import('tokenloom');
  const ms = performance.now() - startedAt;
  console.log(JSON.stringify({ ms, loaded: Object.keys(createRequire(process.cwd() + '/').cache) }));`;

export function checkQuality() {
  const { project, tarball } = installedRelease();
  const tools = install('linters', ['--ignore-scripts', 'publint@0.3', '@arethetypeswrong/cli@0.18']);
  run(tools, join(tools, 'node_modules/.bin/publint'), ['run', tarball, '--strict']);
  run(tools, join(tools, 'node_modules/.bin/attw'), [tarball, '--no-definitely-typed']);
  // The declarations may refer to no package that only a checkout has.
  const types = ['', '/nn', '/graph', '/server'].map((path) => `import 'tokenloom${path}';`);
  writeFileSync(join(project, 'types.mts'), types.join('\n'));
  run(project, join(root, 'node_modules/.bin/tsc'), ['--noEmit', '--strict', '--module', 'node16', 'types.mts']);

  const size = (flag) => Number.parseInt(run(project, 'du', ['--summarize', flag, 'node_modules']), 10) / 1e6;
  const [megabytes, onDisk] = [size('--bytes'), size('--block-size=1')];
  assert(Math.max(megabytes, onDisk) <= MAX_INSTALL_MB, `the install takes ${megabytes} MB, and ${onDisk} MB on disk`);

  // The best of several, because a busy machine only ever adds time.
  const imports = Array.from({ length: 15 }, () =>
    JSON.parse(run(project, 'node', ['--input-type=module', '--eval', TIMED_IMPORT])),
  );
  const ms = Math.min(...imports.map((each) => each.ms));
  assert(ms < MAX_IMPORT_MS, `the import takes ${ms} ms`);
  const isLazy = (file) => !file.includes('/node_modules/tokenloom/') || /\/src\/(server|cli)\//.test(file);
  assert.deepEqual(imports[0].loaded.filter(isLazy), []);

  const weight = `${megabytes.toFixed(1)} MB installed (${onDisk.toFixed(1)} MB in disk blocks)`;
  return `${weight}, imports in ${ms.toFixed(1)} ms, publint and arethetypeswrong are clean`;
}
