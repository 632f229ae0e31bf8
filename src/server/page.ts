import { createHash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';

/** tsc copies no assets, so the package ships the page's folder as it is. */
const FOLDER = join(__dirname, '..', '..', '..', 'src', 'server', 'page');

let page: { html: string; policy: string } | undefined;

/** The page at `/`. It is one response, so it works under any path, and its policy lets nothing else load or run. */
export function pageResponse(): Response {
  page ??= assemble();
  return new Response(page.html, {
    headers: { 'Content-Type': 'text/html; charset=utf-8', 'Content-Security-Policy': page.policy },
  });
}

function assemble() {
  // Browsers hash an inline script after turning its line ends into \n.
  const read = (name: string) => readFileSync(join(FOLDER, name), 'utf8').replaceAll('\r\n', '\n');
  const hash = (text: string) => `'sha256-${createHash('sha256').update(text).digest('base64')}'`;
  const style = read('page.css');
  const script = read('page.js');
  return {
    html: read('index.html')
      .replace('<link rel="stylesheet" href="page.css">', () => `<style>${style}</style>`)
      .replace('<script type="module" src="page.js"></script>', () => `<script type="module">${script}</script>`),
    policy:
      `default-src 'none'; script-src ${hash(script)}; style-src ${hash(style)}; connect-src 'self'; ` +
      `img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'`,
  };
}
