import { createHash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';

/** `scripts/build-page.mjs` makes it from the folder `page`. */
const FILE = join(__dirname, '..', '..', 'page.html');

let page: { html: string; policy: string } | undefined;

/** The page at `/`. It is one response, so it works under any path, and its policy lets nothing else load or run. */
export function pageResponse(): Response {
  page ??= read();
  return new Response(page.html, {
    headers: { 'Content-Type': 'text/html; charset=utf-8', 'Content-Security-Policy': page.policy },
  });
}

function read() {
  const html = readFileSync(FILE, 'utf8');
  const hashOf = (tag: string) => {
    const inline = html.slice(html.indexOf('>', html.indexOf(`<${tag}`)) + 1, html.indexOf(`</${tag}>`));
    return `'sha256-${createHash('sha256').update(inline).digest('base64')}'`;
  };
  const policy =
    `default-src 'none'; script-src ${hashOf('script')}; style-src ${hashOf('style')}; connect-src 'self'; ` +
    `img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'`;
  return { html, policy };
}
