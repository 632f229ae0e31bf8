// What holds for every route, whichever API it belongs to.
import { request as httpRequest } from 'node:http';
import { beforeAll, describe, expect, test } from 'vitest';
import { eventually, HI, LONG_CONTEXT, namedEventsOf, start, tinyModel } from './helpers.js';

const IDLE = { running: 0, waiting: 0, kvBlocksUsed: 0 };
const LONG = 'b'.repeat(LONG_CONTEXT - 100);
/** Requests that hold their place until they are cancelled. */
const BLOCKERS = [
  ['/v1/responses', { input: LONG }],
  ['/v1/messages', { max_tokens: 1, messages: [{ role: 'user', content: LONG }] }],
];

let server: Awaited<ReturnType<typeof start>>;
/** The method and the path of each route, as a 404 lists them. */
let routes: [string, string][];
beforeAll(async () => {
  server = await start(await tinyModel({ contextLength: LONG_CONTEXT, maxSequences: 1, maxQueue: 1 }));
  const { message } = (await server.json('/nowhere', {})).error;
  routes = [...message.matchAll(/(GET|POST|DELETE) ([^,]+)/g)].map(([, method, path]) => [
    method,
    path.replace(':id', 'resp_1'),
  ]);
});

const reaches = (stats) => eventually(() => expect(server.model.stats()).toMatchObject(stats));

function open(path, body) {
  const request = httpRequest(server.url + path, { method: 'POST' }, (response) =>
    response.resume().on('error', () => {}),
  );
  request.on('error', () => {}).end(JSON.stringify(body));
  return () => request.destroy();
}

test('a 404 lists the routes', () => {
  const paths = ['/v1/chat/completions', '/v1/responses', '/v1/messages', '/v1/messages/count_tokens', '/tokenize'];
  expect(routes).toEqual(expect.arrayContaining([...paths.map((path) => ['POST', path]), ['GET', '/health']]));
});

test('each route needs the key, refuses other origins and large bodies, and waits for the model', async () => {
  const locked = await start(server.model, { apiKey: 'right', maxBodyBytes: 100 });
  const loading = await start(new Promise(() => {}));
  for (const [method, path] of routes) {
    const call = ({ url }, headers, body = '{}') =>
      fetch(url + path, { method, headers, body: method === 'POST' ? body : undefined });
    expect((await call(locked, { 'x-api-key': 'right', origin: 'https://site.example' })).status, path).toBe(403);
    if (['/', '/health', '/metrics'].includes(path)) continue;
    const refused = await call(locked, { 'x-api-key': 'wrong' });
    const kind = path.startsWith('/v1/messages') ? { type: 'authentication_error' } : { code: 'invalid_api_key' };
    expect([refused.status, (await refused.json()).error], path).toMatchObject([401, kind]);
    if (method !== 'POST') continue;
    expect((await call(locked, { 'x-api-key': 'right' }, ' '.repeat(101))).status, path).toBe(413);
    expect((await call(locked, { 'x-api-key': 'right' }, '['.repeat(99))).status, path).toBe(400);
    expect((await call(loading, {})).status, path).toBe(503);
  }
});

test('the log names a refused origin and the flag that allows it', async () => {
  const logFor = async (origin) => {
    await server.post('/v1/messages', { messages: HI }, { headers: { origin } });
    return server.logs.at(-1);
  };
  expect(await logFor('http://localhost:3000')).toMatchObject({
    ...{ level: 'warn', status: 403, origin: 'http://localhost:3000' },
    hint: expect.stringContaining('--allowed-origin http://localhost:3000 '),
  });
  expect((await logFor('http://a.example; echo')).hint).toContain('--allowed-origin ORIGIN ');
});

describe.each(BLOCKERS)('%s', (path, blocker) => {
  test.each([true, false])('with stream: %s, a disconnect frees it, and a full queue is a 429', async (stream) => {
    const body = { ...blocker, stream };
    const closeFirst = open(path, body);
    await reaches({ running: 1 });
    const closeSecond = open(path, body);
    await reaches({ waiting: 1 });
    const refused = await server.post(path, body);
    expect([refused.status, (await refused.json()).error.type]).toEqual([429, 'rate_limit_error']);
    closeSecond();
    await reaches({ running: 1, waiting: 0 });
    closeFirst();
    await reaches(IDLE);
    await eventually(() => expect(server.logs.at(-1)).toMatchObject({ route: path, status: 499 }));
  });

  test("draining ends its stream with the API's own error", async () => {
    const draining = await start(server.model, { drainTimeoutMs: 1 });
    const events = namedEventsOf(await draining.post(path, { ...blocker, stream: true }));
    await draining.close();
    const endings = {
      '/v1/messages': [{ type: 'error', error: { type: 'overloaded_error' } }],
      '/v1/responses': [
        { type: 'error', code: 'draining' },
        { type: 'response.failed', response: { status: 'failed' } },
      ],
    }[path];
    expect((await events).slice(-endings.length)).toMatchObject(endings);
    await reaches(IDLE);
  });

  test('has the time limit', async () => {
    const hasty = await start(server.model, { requestTimeoutMs: 100 });
    expect((await hasty.post(path, blocker)).status).toBe(408);
    await reaches(IDLE);
  });
});

test.each([
  ['throws', () => JSON.parse('')],
  ['rejects', () => Promise.reject(new Error('the disk is full'))],
])('a logger that %s costs no request', async (_, log) => {
  const { post } = await start(server.model, { logger: { debug: log, info: log, error: log } });
  for (const stream of [false, true]) {
    const response = await post('/v1/completions', { prompt: 'a', max_tokens: 1, mirostat: 2, stream });
    expect([response.status, await response.text()]).toEqual([200, expect.stringContaining('finish_reason')]);
  }
});
