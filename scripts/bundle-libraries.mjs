// Puts one file in dist/vendor/ for each library below, and points the compiled code at it. Installed as packages,
// these two take 11 MB of disk, mostly for sources, test data and second copies, and the install would pass 30 MB.
// No type or object of theirs reaches users, so a private copy changes nothing for them.
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join, relative, sep } from 'node:path';
import { fileURLToPath } from 'node:url';
import { buildSync } from 'esbuild';
import { licenceComment } from './licences.mjs';

const LIBRARIES = ['zod', 'prom-client'];

const root = fileURLToPath(new URL('..', import.meta.url));
const [compiled, vendor] = [join(root, 'dist/src'), join(root, 'dist/vendor')];

mkdirSync(vendor, { recursive: true });
for (const library of LIBRARIES) {
  const stdin = { contents: `export * from '${library}';`, resolveDir: root };
  const options = { stdin, absWorkingDir: root, bundle: true, platform: 'node', metafile: true, write: false };
  const { outputFiles, metafile } = buildSync(options);
  const packages = Object.keys(metafile.inputs).flatMap(
    (path) => /.*node_modules\/(?:@[^/]+\/)?[^/]+/.exec(path) ?? [],
  );
  const licences = licenceComment([...new Set(packages)].map((folder) => join(root, folder)));
  writeFileSync(join(vendor, `${library}.js`), `${licences}\n${outputFiles[0].text}`);
}

const REQUIRE = new RegExp(`require\\(["'](${LIBRARIES.join('|')})["']\\)`, 'g');
for (const name of readdirSync(compiled, { recursive: true }).filter((name) => name.endsWith('.js'))) {
  const file = join(compiled, name);
  const [code, toVendor] = [readFileSync(file, 'utf8'), relative(dirname(file), vendor).replaceAll(sep, '/')];
  const pointed = code.replace(REQUIRE, `require("${toVendor}/$1.js")`);
  if (pointed !== code) writeFileSync(file, pointed);
}
