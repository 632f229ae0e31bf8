import { setTimeout } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { eventsOf, eventually, start, tinyModel } from './helpers.js';

const CLIENTS = 200;
const MALFORMED = ['{"messages": [', '[]', '{"prompt": [-1]}', `{"x": ${'['.repeat(500)}`, Buffer.from([0x7b, 0xff])];

/** Chat and completions, greedy and sampled, with shared prefixes of several lengths. */
function requestOf(client) {
  const text = `${'A shared opening. '.repeat(client % 9)}Client ${client}`;
  const body = { max_tokens: 20 + (client % 41), ignore_eos: true, temperature: client % 5 ? 0.9 : 0, seed: client };
  if (client % 4 < 2) return ['/v1/completions', { ...body, prompt: text }];
  return ['/v1/chat/completions', { ...body, messages: [{ role: 'user', content: text }] }];
}

const textOf = ({ choices: [{ text, message, delta }] }) => text ?? (message ?? delta).content ?? '';

test('200 clients, a third leaving and some malformed: no 5xx, solo answers, and gauges back at 0', async () => {
  const server = await start(await tinyModel({ maxSequences: 16, threads: 2 }));
  const clients = Array.from({ length: CLIENTS }, (_, client) => client);

  async function leave(client) {
    const [path, body] = requestOf(client);
    const controller = new AbortController();
    const long = { ...body, max_tokens: 3000, stream: client % 2 === 0 };
    const response = server.post(path, long, { signal: controller.signal });
    // Some go after a moment, wherever they are by then; others after their first text.
    if (client % 4 === 0) {
      const reader = (await response).body.getReader();
      await reader.read().then(() => reader.read());
    } else {
      await Promise.race([response, setTimeout(client * 3)]);
    }
    controller.abort();
  }

  async function visit(client) {
    const [path, body] = requestOf(client);
    if (client % 3 === 0) return leave(client);
    if (client % 10 === 1) {
      expect((await server.post(path, MALFORMED[Math.floor(client / 10) % MALFORMED.length])).status).toBe(400);
      return;
    }
    const stream = client % 2 === 0;
    const response = await server.post(path, { ...body, stream });
    expect(response.status).toBe(200);
    if (!stream) return { client, text: textOf(await response.json()) };
    const events = await eventsOf(response);
    expect(events.pop()).toBe('[DONE]');
    return { client, text: events.map(textOf).join('') };
  }

  const answers = (await Promise.all(clients.map(visit))).filter(Boolean);
  await eventually(async () =>
    expect(await server.metrics()).toMatchObject({
      'vllm:num_requests_running': 0,
      'vllm:num_requests_waiting': 0,
      'vllm:kv_cache_usage_perc': 0,
    }),
  );
  expect(new Set(server.logs.map(({ status }) => status))).toEqual(new Set([200, 400, 499]));

  const solo = await start(await tinyModel({ prefixCache: false }));
  expect(answers).toHaveLength(119);
  for (const { client, text } of answers) expect(text).toBe(textOf(await solo.json(...requestOf(client))));
});
