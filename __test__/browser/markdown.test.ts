import { expect, test } from 'vitest';
import { start } from '../server/helpers.js';
import { scriptedModel, TEMPLATES } from '../structured/models.js';
import { visit } from './helpers.js';

/** The page of a server whose model answers with these pieces. */
const pageSaying = async (script, options) =>
  visit(await start(await scriptedModel({ script, template: TEMPLATES.mayThink })), options);

const CODE = `def area(r):  # <b>not bold</b> &amp;\n    return "${'wide '.repeat(30)}"`;
const ANSWER = [
  '### Areas &amp; more\n\nUse **π** and `r < 2`, as ',
  '[the book](https://example.com/?a=1&amp;b=2) says.\n\n3. one\n   - [x] nested\n4. two\n\n> Quoted\n\n```py\n',
  CODE,
  '\n```\n\n| Shape | Area |\n| - | -: |\n| circle<br>disc | 3.14 |',
];

test('Markdown is rendered, and reasoning is folded away', async () => {
  const { page, ask, click, clipboard } = await pageSaying(['<think>', 'Let me *see*.', '</think>', ...ANSWER]);
  await ask('Area?');
  const texts = (selector) => page.locator(`.assistant .text ${selector}`).allTextContents();
  expect(await texts(':is(h2, strong, p > code, ol[start="3"] ul li, blockquote, .keyword, td.right)')).toEqual([
    ...['Areas & more', 'π', 'r < 2', '☑ nested', 'Quoted', 'def', 'return', '3.14'],
  ]);
  expect(await page.getByRole('link').getAttribute('href')).toBe('https://example.com/?a=1&b=2');
  await click('Copy code');
  expect([await clipboard(), ...(await texts('pre'))]).toEqual([CODE, CODE]);

  expect(await page.locator('.reasoning em').isVisible()).toBe(false);
  await page.getByText('Reasoning', { exact: true }).click();
  expect(await page.locator('.reasoning em').isVisible()).toBe(true);
});

test.each([
  ['desktop', 'light', { width: 1200, height: 850 }],
  ['desktop', 'dark', { width: 1200, height: 850 }],
  ['phone', 'light', { width: 320, height: 700 }],
  ['phone', 'dark', { width: 390, height: 844 }],
])('on a %s in %s colours it passes axe, and fits the width', async (device, colorScheme, viewport) => {
  const script = ['<think>', 'Let me see.', '</think>', ...ANSWER];
  const { page, ask, audit, click, shows } = await pageSaying(script, { colorScheme, viewport });
  await shows('#status', 'parameters');
  expect(await audit(`${device}-${colorScheme}-empty`)).toEqual([]);
  await ask('What is the area of a circle?');
  expect(await audit(`${device}-${colorScheme}-answer`)).toEqual([]);
  await click('Edit');
  await page.getByText('Reasoning', { exact: true }).click();
  expect(await audit(`${device}-${colorScheme}-editing`)).toEqual([]);
  expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBe(viewport.width);
});

test("hostile Markdown runs nothing and loads nothing, even without the page's policy", async () => {
  const bait = await start(await scriptedModel({}));
  const run = 'document.title=1';
  const script = [
    `<script>${run}</script>\n\n<img src="${bait.url}/a" onerror="${run}"> <svg onload="${run}"></svg>\n\n`,
    `<style>@import "${bait.url}/b";</style>\n\n<iframe src="${bait.url}/c"></iframe> <form id="send"></form>\n\n`,
    `![one](${bait.url}/d) ![two][ref] ![" onerror="${run}](data:image/svg+xml,x)\n\n[ref]: ${bait.url}/e\n\n`,
    `[a](javascript:${run}) [b](JaVa&#x53;cript:${run}) [c](<java\tscript:${run}>) <javascript:${run}> `,
    `[d](data:text/html,x) [e](/metrics) [f](//127.0.0.1/) [g](${bait.url}/" onclick="${run})\n\n`,
    `&lt;img src=x onerror=${run}&gt; <code><img/src=x onerror=${run}//</code> \`<img src=x>\`\n\n`,
    `\`\`\`"><img src=x onerror=${run}>\n</code></pre><img src=x>\n\`\`\`\n\n\`\`\`html\n<script>${run}</script>`,
  ];
  const { page, ask } = await pageSaying(['<think>', `<img src=${bait.url}/f>`, '</think>', ...script], {
    bypassCSP: true,
  });
  await ask('Go');
  for (const afterReload of [false, true]) {
    if (afterReload) await page.reload();
    const found = await page.locator('.markdown *').evaluateAll((elements) => ({
      tags: [...new Set(elements.map(({ localName }) => localName))].sort().join(),
      attributes: [...new Set(elements.flatMap((element) => element.getAttributeNames()))].sort().join(),
      origins: [...new Set(elements.filter(({ href }) => href).map(({ origin }) => origin))],
    }));
    expect(found).toEqual({
      tags: 'a,button,code,div,p,pre,span',
      attributes: 'class,href,rel,tabindex,target,title,type',
      origins: [bait.url],
    });
  }
  expect(await page.textContent('.assistant .text')).toContain(`<script>${run}</script>`);
  expect([await page.title(), bait.logs]).toEqual(['tokenloom', []]);
});

test.each([
  ['nested quotes', `${'>'.repeat(20_000)} deep`],
  ['open brackets and stars', `${'[*_'.repeat(3000)} deep`],
  ['a table of a million cells', `${'|a'.repeat(1000)}\n${'|-'.repeat(1000)}\n${'b\n'.repeat(1000)}deep`],
])('the page outlives %s', async (_, text) => {
  const { ask, texts } = await pageSaying([text]);
  await ask('Go');
  expect((await texts())[1]).toContain('deep');
});
