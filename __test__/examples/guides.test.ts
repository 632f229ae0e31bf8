// The guides' code, with a scripted model in the place of the one that it names. `real/manual` runs it as it stands.
import { expect, test } from 'vitest';
import { scriptedModel, TEMPLATES } from '../structured/models.js';
import { runSnippet, snippetsOf, withExpressClient } from './snippets.js';

const [chat, tools] = snippetsOf('docs/conversations.md');

async function runWith(script, code) {
  const { folder } = await scriptedModel(script);
  return runSnippet(code.replace(/loadModel\('.*?'/, () => `loadModel(${JSON.stringify(folder)}`));
}

test('a chat of several turns', async () => {
  expect(await runWith({ script: ['Paris.'] }, chat)).toBe('Paris.\nParis.\nParis.\n');
});

test('tools', async () => {
  // After a tool's result the prompt ends in the script's middle, so the model says the rest.
  const template = `${TEMPLATES.hermes}{% if messages[-1].role == 'tool' %}<|stop|>{% endif %}`;
  const script = ['<tool_call>{"name": "weather", "arguments": {"city": "Oslo"}}</tool_call>', '<|stop|>', 'Yes.'];
  const printed = await runWith({ script, template, control: ['</s>'] }, tools);
  expect(printed).toBe('{"city":"Oslo","celsius":4,"sky":"rain"}\nYes.\n');
});

test('Express', async () => {
  const printed = await runWith({ script: ['Paris.'] }, withExpressClient(snippetsOf('docs/express.md')[0]));
  expect(printed).toMatch(/\n200 Paris.\n400 {"error":".*content.*\n200 .*"content":"Paris."/);
});

test('coming from node-llama-cpp', async () => {
  const printed = await runWith({ script: ['{"capital":', '"Rome"}'] }, snippetsOf('docs/migrating.md')[0]);
  expect(printed).toBe("[ 'Rome', 'Rome' ]\n");
});
