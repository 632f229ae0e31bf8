// Express and Fastify themselves are in ../clients. Here a few lines stand in for a body parser.
import { once } from 'node:events';
import { createServer, request as httpRequest } from 'node:http';
import { buffer, json, text } from 'node:stream/consumers';
import { createHandler, toNodeListener } from 'tokenloom/server';
import { beforeAll, expect, onTestFinished, test } from 'vitest';
import { clientOf, eventsOf, tinyModel } from './helpers.js';

let model: Awaited<ReturnType<typeof tinyModel>>;
beforeAll(async () => {
  model = await tinyModel({ says: ['Hello'] });
});

async function listening(listener) {
  const server = createServer(listener).listen(0, '127.0.0.1');
  onTestFinished(() => server.close().closeAllConnections());
  await once(server, 'listening');
  return clientOf(`http://127.0.0.1:${server.address().port}`);
}

test.each([
  ['nothing', async () => ({})],
  ['a JSON parser', json],
  ['a text parser', text],
  ['a raw parser', buffer],
])('it answers behind %s', async (_, parse) => {
  const listener = toNodeListener(createHandler(model, { logger: false }));
  const client = await listening(async (request, response) => {
    listener(Object.assign(request, { body: await parse(request) }), response);
  });
  expect(await client.json('/generate', { prompt: 'é\n' })).toEqual({ text: 'Hello' });
  expect((await eventsOf(await client.post('/v1/completions', { prompt: '\n', stream: true }))).at(-1)).toBe('[DONE]');
});

test('a handler that is given in its place works too', async () => {
  const client = await listening(createHandler(model, { logger: false }));
  expect(await client.json('/generate', { prompt: '\n' })).toEqual({ text: 'Hello' });
  expect(() => toNodeListener(model)).toThrow(/expected a handler/);
});

test('a client that left during an earlier middleware starts no work', async () => {
  const listener = toNodeListener(createHandler(model, { logger: false }));
  const before = model.stats().promptTokens;
  await new Promise((resolve) => {
    let sent: ReturnType<typeof httpRequest>;
    const leaveThenGoOn = async (request, response) => {
      request.body = await json(request);
      sent.destroy();
      await once(response, 'close');
      resolve(listener(request, response));
    };
    listening(leaveThenGoOn).then(({ url }) => {
      sent = httpRequest(`${url}/generate`, { method: 'POST' }).on('error', () => {});
      sent.end('{"prompt": "a"}');
    });
  });
  expect(model.stats().promptTokens).toBe(before);
});
