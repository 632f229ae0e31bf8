import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { expect, test } from 'vitest';

const root = new URL('../../', import.meta.url);
const docs = readdirSync(new URL('docs', root)).filter((name) => name.endsWith('.md'));
const withoutCode = (url) => readFileSync(url, 'utf8').replace(/^```.*?^```/gms, '');
const anchor = (heading) =>
  `#${heading
    .toLowerCase()
    .replace(/[^\w -]/g, '')
    .replaceAll(' ', '-')}`;

function resolves(url) {
  if (!existsSync(url)) return false;
  return !url.hash || [...withoutCode(url).matchAll(/^#+ (.*)$/gm)].some(([, heading]) => anchor(heading) === url.hash);
}

test.each(['README.md', 'CONTRIBUTING.md', ...docs.map((name) => `docs/${name}`)])('links in %s resolve', (name) => {
  const page = new URL(name, root);
  const links = [...withoutCode(page).matchAll(/\]\((?!https?:)([^)\s]+)\)/g)].map(([, link]) => link);
  expect(links.filter((link) => !resolves(new URL(link, page)))).toEqual([]);
});
