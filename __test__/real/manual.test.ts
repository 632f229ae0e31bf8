import { expect, test } from 'vitest';
import { outputOf, runSnippet, snippetsOf, withExpressClient } from '../examples/snippets.js';

const README_PRINTS = [/Paris.*Seine/s, /^{ city: 'Oslo', year: 1952 }\n$/, /^384\n$/];

test("the README's first command gets a sensible answer", async () => {
  const [install, ask] = snippetsOf('README.md', 'sh')[0].trim().split(' && ');
  expect(install).toBe('npm install');
  expect(await outputOf('sh', ['-c', ask])).toMatch(/scatter/);
});

test.each(snippetsOf('README.md').map((code, index) => [index, code]))(
  "the README's example %i",
  async (index, code) => {
    expect(await runSnippet(code)).toMatch(README_PRINTS[index]);
  },
);

test.each([
  ['conversations', (code) => code, /Paris.*Seine.*Louvre/s],
  ['express', withExpressClient, /200 .*Paris.*\n400 .*\n200 .*Paris/s],
  ['migrating', (code) => code, /'Paris', 'Tokyo'/],
])('the first example of docs/%s.md', async (page, complete, prints) => {
  expect(await runSnippet(complete(snippetsOf(`docs/${page}.md`)[0]))).toMatch(prints);
});
