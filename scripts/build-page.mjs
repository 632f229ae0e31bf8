// Bundles the server's page, with the libraries that it uses, into the one file dist/page.html.
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { buildSync } from 'esbuild';
import { licenceComment } from './licences.mjs';

const root = fileURLToPath(new URL('..', import.meta.url));
const source = join(root, 'src/server/page');
const LIBRARIES = ['marked', 'sugar-high'];

// Browsers hash an inline script after turning its line ends into \n.
const read = (...path) => readFileSync(join(...path), 'utf8').replaceAll('\r\n', '\n');

function bundle(name) {
  const options = { entryPoints: [join(source, name)], bundle: true, minify: true, format: 'esm', write: false };
  return buildSync(options).outputFiles[0].text;
}

const licences = licenceComment(LIBRARIES.map((name) => join(root, 'node_modules', name)));
// After `<!--`, HTML may not end a script at its closing tag.
const script = `${licences}\n${bundle('main.ts')}`.replaceAll('<!--', '\\x3c!--');
const html = read(source, 'index.html')
  .replace('<link rel="stylesheet" href="page.css">', () => `<style>${bundle('page.css')}</style>`)
  .replace('<script type="module" src="main.ts"></script>', () => `<script type="module">${script}</script>`);

mkdirSync(join(root, 'dist'), { recursive: true });
writeFileSync(join(root, 'dist/page.html'), html);
