import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, existsSync, openSync } from 'node:fs';
import { createServer } from 'node:net';
import { createInterface } from 'node:readline';
import { expect, onTestFinished, test } from 'vitest';
import { BLOCKER, clientOf, ENDLESS, eventsOf, eventually, LONG_CONTEXT, tinyFolder } from './helpers.js';

function launch(args, env = {}, stderr = 'pipe') {
  const child = spawn(process.execPath, ['dist/src/cli/main.js', 'serve', '--port=0', ...args], {
    env: { ...process.env, ...env },
    stdio: ['ignore', 'ignore', stderr],
  });
  onTestFinished(() => void child.kill('SIGKILL'));
  const lines = [];
  if (child.stderr) createInterface(child.stderr).on('line', (line) => lines.push(line));
  const logged = (start) =>
    eventually(() => {
      const record = lines.map((line) => JSON.parse(line)).find(({ msg }) => msg.startsWith(start));
      expect(record).toBeDefined();
      return record;
    });
  return { child, lines, logged, exited: once(child, 'close').then(([code]) => code) };
}

test('tokenloom serve takes its flags and its key, logs JSON, and hides the path of the model', async () => {
  const args = [await tinyFolder({ says: ['Hello', ' there'] }), '--max-new-tokens=1', '--context-length=128'];
  const { logged } = launch(args, { TOKENLOOM_API_KEY: 'unused' });
  const client = clientOf((await logged('ready')).url);
  expect((await client.post('/generate', { prompt: '\n' })).status).toBe(401);
  expect((await client.openai.models.list()).data).toMatchObject([{ id: 'tiny', max_model_len: 128 }]);
  expect((await client.openai.completions.create({ prompt: '\n' })).choices[0].text).toBe('Hello');
});

test('it serves several models under their own names', async () => {
  const { logged } = launch([await tinyFolder({ says: ['One'] }), await tinyFolder({ says: ['Two'] })]);
  const { url, models } = await logged('ready');
  expect(models).toEqual(['tiny', 'tiny-2']);
  expect(await clientOf(url).json('/generate', { model: 'tiny-2', prompt: '\n' })).toEqual({ text: 'Two' });
});

async function expectToServeOn(url, child) {
  for (let count = 0; count < 5; count++) {
    expect(await clientOf(url).json('/generate', { prompt: '\n' })).toEqual({ text: 'Hello' });
  }
  expect(child.exitCode).toBe(null);
}

test('it serves on when the reader of its log leaves', async () => {
  const { child, logged } = launch([await tinyFolder({ says: ['Hello'] })]);
  const { url } = await logged('ready');
  await once(child.stderr.destroy(), 'close');
  await expectToServeOn(url, child);
});

test.runIf(existsSync('/dev/full'))('it serves with its log on a full disk', async () => {
  const probe = createServer().listen(0, '127.0.0.1');
  await once(probe, 'listening');
  const { port } = probe.address();
  await once(probe.close(), 'close');
  const full = openSync('/dev/full', 'w');
  const { child } = launch([await tinyFolder({ says: ['Hello'] }), `--port=${port}`], {}, full);
  closeSync(full);
  const url = `http://127.0.0.1:${port}`;
  await eventually(async () => expect(child.exitCode ?? (await fetch(`${url}/health`)).status).not.toBe(503));
  await expectToServeOn(url, child);
});

test('on SIGTERM it finishes open requests and exits with 0', async () => {
  const { child, logged, exited } = launch([await tinyFolder({ contextLength: LONG_CONTEXT }), '--max-sequences=1']);
  const client = clientOf((await logged('ready')).url);
  const blocker = await client.post('/v1/completions', { ...BLOCKER, stream: true });
  const waiting = await client.post('/v1/completions', { ...ENDLESS, max_tokens: 30, stream: true });
  child.kill('SIGTERM');
  if (process.platform === 'win32') {
    // Windows has no SIGTERM: Node ends the process outright.
    expect(await exited).not.toBe(0);
    return;
  }
  expect(await logged('draining')).toMatchObject({ openRequests: 2 });
  expect((await fetch(`${client.url}/health`)).status).toBe(503);
  await blocker.body.cancel();
  expect((await eventsOf(waiting)).slice(-2)).toMatchObject([{ choices: [{ finish_reason: 'length' }] }, '[DONE]']);
  expect(await exited).toBe(0);
});

test.each([
  [['./no-such-model.gguf'], 1, /no-such-model/],
  [['./model.gguf', '--port=http'], 2, /port/],
  [['./model.gguf', '--api-key='], 2, /API key/],
])('with %j it exits with %i and names the cause', async (args, code, cause) => {
  const { lines, exited } = launch(args);
  expect(await exited).toBe(code);
  expect(lines.join('\n')).toMatch(cause);
});
