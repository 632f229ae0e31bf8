// An adapter that PEFT trained for a few steps, with PEFT's greedy answers: scripts/oracle/adapters.py.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { loadModel } from 'tokenloom';
import { expect, test } from 'vitest';
import { start, tokenloom } from '../cli/helpers.js';
import { runSnippet, snippetsOf } from '../examples/snippets.js';
import { clientOf } from '../server/helpers.js';

const FOLDER = join(import.meta.dirname, '../fixtures/adapters/smollm-trained');
const { base, messages, answer, baseAnswer } = JSON.parse(readFileSync(join(FOLDER, 'expected.json'), 'utf8'));

test('the adapter and the base answer as in PEFT, in one batch', async () => {
  await using model = await loadModel(base);
  using adapter = await model.loadAdapter(FOLDER);
  const answers = await Promise.all([{ adapter }, {}].map((config) => model.generate(messages, config)));
  expect(answers.map(({ text }) => text)).toEqual([answer.text, baseAnswer.text]);
});

test('it keeps its answer on a quantized base', async () => {
  await using model = await loadModel(base, { quantize: 'int8' });
  expect((await model.generate(messages, { adapter: await model.loadAdapter(FOLDER) })).text).toBe(answer.text);
});

test("the manual's code", async () => {
  const code = snippetsOf('docs/adapters.md')[0].replace("'./my-adapter'", JSON.stringify(FOLDER));
  expect(await runSnippet(code)).toBe(`${answer.text}\n${baseAnswer.text}\n`);
});

test('chat takes it', async () => {
  const { stdout } = await tokenloom(['chat', base, messages[0].content, '--adapter', FOLDER, '-t', '0']);
  expect(stdout.trim()).toBe(answer.text);
});

test('serve offers it as a model', async () => {
  const { output } = start(['serve', base, '--port=0', `--adapter=weaver=${FOLDER}`, `--adapter=${FOLDER}`]);
  await expect.poll(() => output.stderr, { timeout: 100_000 }).toMatch(/ready on/);
  const { openai } = clientOf(/ready on ([^"]+)/.exec(output.stderr)[1]);
  expect((await openai.models.list()).data.map(({ id }) => id)).toEqual([base, 'weaver', 'smollm-trained']);
  const ask = async (model) =>
    (await openai.chat.completions.create({ model, messages, temperature: 0 })).choices[0].message.content;
  expect(await Promise.all(['weaver', base].map(ask))).toEqual([answer.text, baseAnswer.text]);
});
