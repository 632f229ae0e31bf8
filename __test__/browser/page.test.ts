import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { chromium } from 'playwright-core';
import { createModel } from 'tokenloom';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { eventually, LONG_CONTEXT, start, tinyModel } from '../server/helpers.js';

const MARKUP = ['<img src=x onerror="document.title=1">', '<b>bold</b> &amp;', '\n  <script>document.title=1</script>'];

let browser: Awaited<ReturnType<typeof chromium.launch>>;
let scripted: Awaited<ReturnType<typeof tinyModel>>;
beforeAll(async () => {
  const candidates = ['chromium', 'google-chrome', 'chromium-browser'].flatMap((name) =>
    process.env.PATH.split(delimiter).map((folder) => join(folder, name)),
  );
  const executablePath = process.env.CHROMIUM_PATH ?? candidates.find(existsSync);
  if (!executablePath) throw new Error('put chromium on the PATH, or set CHROMIUM_PATH');
  browser = await chromium.launch({ executablePath, args: ['--disable-quic'] });
  scripted = await tinyModel({ says: MARKUP, contextLength: 512 });
});
afterAll(() => browser?.close());

/** Opens the page. The test fails if a script throws, the policy blocks something or another server is asked. */
async function visit({ url }, path = '/') {
  const page = await browser.newPage();
  const faults = [];
  const bodies = [];
  page.on('pageerror', (error) => faults.push(error.message));
  page.on('console', (message) => message.text().includes('Content Security') && faults.push(message.text()));
  page.on('request', (request) => {
    if (!request.url().startsWith(url)) faults.push(request.url());
    if (request.method() === 'POST') bodies.push(request.postDataJSON());
  });
  onTestFinished(async () => {
    await page.close();
    expect(faults).toEqual([]);
  });
  await page.goto(url + path);
  const send = async (text) => {
    await page.getByLabel('Prompt', { exact: true }).fill(text);
    await page.getByRole('button', { name: 'Send' }).click();
  };
  const shows = (selector, text) => eventually(async () => expect(await page.textContent(selector)).toMatch(text));
  const idle = () => page.getByRole('button', { name: 'Send' }).waitFor();
  return { page, bodies, send, shows, idle };
}

test('it chats with the chosen settings and the history, and markup stays text', async () => {
  const { page, bodies, send, shows, idle } = await visit(await start(scripted, { modelName: '<i>tiny</i>' }));
  await shows('#model', '<i>tiny</i>');
  await page.getByLabel('Temperature').fill('0.25');
  await page.getByLabel('Seed').fill('9');
  await page.getByLabel('System prompt').fill('Be brief.');
  await send('<u>one</u>');
  await idle();
  expect(await page.locator('.turn').allTextContents()).toEqual(['<u>one</u>', MARKUP.join('')]);
  expect(await page.locator('#turns :is(img, b, u, script), #model i').count()).toBe(0);
  expect(await page.title()).toBe('tokenloom');
  expect(await page.textContent('#generated')).toBe('3');

  await send('two');
  await idle();
  expect(bodies[1]).toMatchObject({ temperature: 0.25, seed: 9, max_tokens: 512 });
  expect(bodies[1].messages.map(({ content }) => content)).toEqual(['Be brief.', '<u>one</u>', MARKUP.join(''), 'two']);
});

test('a model with no template completes, shows its speed live, and stops on the button', async () => {
  const shape = { hiddenSize: 256, intermediateSize: 1024, numHiddenLayers: 4, numAttentionHeads: 2 };
  const model = await createModel({ ...shape, vocabSize: 256, maxPositionEmbeddings: LONG_CONTEXT }, { threads: 1 });
  onTestFinished(() => model.dispose());
  const { page, send, shows } = await visit(
    await start(model, { defaults: { maxNewTokens: 100_000, ignoreEos: true } }),
  );
  await shows('#model', 'parameters');
  expect(await page.getByLabel('Completion').isChecked()).toBe(true);
  await page.getByLabel('Max tokens').fill('');
  await send('Once upon');
  await shows('#speed', /^\d+\.\d$/);
  expect(model.stats().running).toBe(1);
  await page.getByRole('button', { name: 'Stop' }).click();
  await shows('.turn', /^Once upon.+Stopped$/s);
  await eventually(() => expect(model.stats().running).toBe(0));
});

test('under a base path it asks for the API key, and a refused prompt is not lost', async () => {
  const { page, send, shows } = await visit(await start(scripted, { apiKey: 'key', basePath: '/llm' }), '/llm');
  await shows('#model', 'Enter the API key');
  await page.getByLabel('API key').fill('key');
  await page.keyboard.press('Enter');
  await send('x'.repeat(600));
  await shows('#error', '512');
  expect(await page.inputValue('#prompt')).toBe('x'.repeat(600));
  await send('Hi');
  await shows('.turn.assistant', 'bold');
});
