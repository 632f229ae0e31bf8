import { join } from 'node:path';
import { createModel, loadModel } from 'tokenloom';
import { expect, onTestFinished, test } from 'vitest';
import { eventually, LONG_CONTEXT, start, tinyModel } from '../server/helpers.js';
import { visit } from './helpers.js';

const greeter = await tinyModel({ says: ['Hello', ' there'], contextLength: 512 });
const HELLO = 'Hello there';
const contentsOf = ({ messages }) => messages.map(({ content }) => content);

test("it chats with the history, and sends only the settings that differ from the server's", async () => {
  const { page, bodies, ask, click, texts } = await visit(await start(greeter, { modelName: '<i>tiny</i>' }));
  await page.getByLabel('Temperature').fill('0.25');
  await page.getByLabel('Seed').fill('9');
  await page.getByLabel('System prompt').fill('Be brief.');
  await ask('<u>one</u>');
  expect(await texts()).toEqual(['<u>one</u>', HELLO]);
  expect([await page.textContent('#model'), await page.textContent('#generated')]).toEqual(['<i>tiny</i>', '2']);

  await click("Use the server's defaults");
  await ask('two');
  const settings = bodies.map(({ model, messages, logprobs, stream, stream_options, ...rest }) => rest);
  expect(settings).toEqual([{ temperature: 0.25, seed: 9 }, {}]);
  expect(contentsOf(bodies[1])).toEqual(['Be brief.', '<u>one</u>', HELLO, 'two']);
});

test('an answer is copied and regenerated, and an edit replaces what follows', async () => {
  const { page, bodies, ask, click, clipboard, idle, texts } = await visit(await start(greeter));
  await ask('one');
  await ask('two');
  await click('Copy');
  expect(await clipboard()).toBe(HELLO);
  await click('Regenerate').then(idle);
  expect(bodies[2]).toEqual(bodies[1]);

  const edit = async (text) => {
    await page.getByLabel('Edited text').fill(text);
    await click('Resend').then(idle);
  };
  await page.getByRole('button', { name: 'Edit' }).first().click();
  await edit('x'.repeat(600));
  expect(await page.textContent('#error')).toContain('512');
  expect(await texts()).toEqual([HELLO, 'two', HELLO]);
  await edit('uno');
  expect([await texts(), contentsOf(bodies.at(-1))]).toEqual([['uno', HELLO], ['uno']]);
});

test('a reload keeps the conversation, the settings and the draft, until Clear', async () => {
  const { page, bodies, ask, click, idle, texts } = await visit(await start(greeter));
  await page.getByLabel('System prompt').fill('S');
  await page.getByLabel('Max tokens').fill('7');
  await ask('one');
  await page.getByLabel('Prompt', { exact: true }).fill('two');
  await page.reload();
  await click('Send').then(idle);
  expect([contentsOf(bodies[1]), bodies[1].max_tokens]).toEqual([['S', 'one', HELLO, 'two'], 7]);
  await click('Clear');
  await page.reload();
  expect(await texts()).toEqual([]);

  await page.evaluate(() => sessionStorage.setItem('tokenloom ', '{"chat":[null]}'));
  await page.reload();
  await ask('three');
  expect(await texts()).toEqual(['three', HELLO]);
});

test('a model with no template completes, shows its speed live, and stops on the button', async () => {
  const shape = { hiddenSize: 256, intermediateSize: 1024, numHiddenLayers: 4, numAttentionHeads: 2 };
  const model = await createModel({ ...shape, vocabSize: 256, maxPositionEmbeddings: LONG_CONTEXT }, { threads: 1 });
  onTestFinished(() => model.dispose());
  const { page, click, send, shows } = await visit(
    await start(model, { defaults: { maxNewTokens: 100_000, ignoreEos: true } }),
  );
  await shows('#status', 'parameters');
  expect(await page.getByLabel('Completion').isChecked()).toBe(true);
  await send('Once upon');
  await shows('#speed', /^\d+\.\d$/);
  expect(model.stats().running).toBe(1);
  await click('Stop');
  await shows('.turn', /^Once upon.+Stopped$/s);
  await eventually(() => expect(model.stats().running).toBe(0));
});

test('under a base path it asks for the API key, and a refused prompt is not lost', async () => {
  const { page, send, shows } = await visit(await start(greeter, { apiKey: 'key', basePath: '/llm' }), {
    path: '/llm',
  });
  await shows('#status', 'Enter the API key');
  await page.getByLabel('API key').fill('key');
  await page.keyboard.press('Enter');
  await send('x'.repeat(600));
  await shows('#error', '512');
  await eventually(async () => expect(await page.inputValue('#prompt')).toBe('x'.repeat(600)));
  await send('Hi');
  await shows('.turn.assistant', HELLO);
});

test("the picker offers the models that generate, each with the server's defaults for it", async () => {
  const embedder = await loadModel(join(import.meta.dirname, '../fixtures/embeddings/bert'), { threads: 1 });
  onTestFinished(() => embedder.dispose());
  const other = await tinyModel({ says: ['Good', ' day'] });
  const server = await start([
    { model: embedder, name: 'embedder' },
    { model: greeter, name: 'first', defaults: { temperature: 0.35, topK: 7, maxNewTokens: 99 } },
    { model: other, name: 'second', defaults: { temperature: 0 } },
  ]);
  const { page, ask, shows, texts } = await visit(server);
  await shows('#settings', /Temperature0.35.*Top K7/s);
  expect(await page.getByLabel('Max tokens').getAttribute('placeholder')).toBe('99');
  expect(await page.locator('#model option').allTextContents()).toEqual(['first', 'second']);
  await ask('one');
  await page.getByLabel('Model').selectOption('second');
  await shows('#settings', /Temperaturegreedy.*Top Koff/s);
  await page.reload();
  await ask('two');
  expect(await texts()).toEqual(['one', HELLO, 'two', 'Good day']);
});
