import { once } from 'node:events';
import { Agent, request as httpRequest } from 'node:http';
import { Hono } from 'hono';
import { createHandler, serve } from 'tokenloom/server';
import { beforeAll, describe, expect, test } from 'vitest';
import { HI, start, tinyModel } from './helpers.js';

const CHAT = '/v1/chat/completions';
const COMPLETE = '/v1/completions';
const MAX_BODY_BYTES = 500_000;

let server: Awaited<ReturnType<typeof start>>;
beforeAll(async () => {
  server = await start(await tinyModel({ says: ['Hello'], contextLength: 64 }), { maxBodyBytes: MAX_BODY_BYTES });
});

describe('bodies', () => {
  const VOCAB_SIZE = 260;
  const image = { type: 'image_url', image_url: { url: 'data:image/png;base64,' } };

  test.each([
    ['an empty body', CHAT, '', /not valid JSON/],
    ['cut JSON', CHAT, '{"messages": [', /not valid JSON/],
    ['a code page', COMPLETE, Buffer.from('{"prompt": "café"}', 'latin1'), /not valid UTF-8/],
    ['an array', CHAT, '[]', /expected object/],
    ['deep nesting', CHAT, `{"x": ${'['.repeat(100_000)}`, /more than 64 levels/],
    ['many containers', CHAT, `{"x": [${'[],'.repeat(100_000)}[]]}`, /more than 100000 arrays/],
    ['many values', CHAT, `{"x": [${'0,'.repeat(200_000)}0]}`, /more than 200000 values/],
    ['many keys', CHAT, { messages: [{ ...HI[0], ...Array(10_000).fill(0) }] }, /more than 10000 keys/],
    ['no messages', CHAT, { messages: [] }, /^messages: /],
    ['ids as messages', CHAT, { messages: [1, 2] }, /^messages: /],
    ['an unknown role', CHAT, { messages: [{ role: 'robot', content: 'Hi' }] }, /robot/],
    ['an image', CHAT, { messages: [{ role: 'user', content: [image] }] }, /text/],
    ['a quoted number', CHAT, { messages: HI, temperature: '1' }, /^temperature: /],
    ['too many choices', CHAT, { messages: HI, n: 17 }, /^n: .*16/],
    ['too many sequences', COMPLETE, { prompt: Array(9).fill('a'), n: 16 }, /at most 128/],
    ['top_logprobs alone', CHAT, { messages: HI, top_logprobs: 2 }, /needs logprobs/],
    ['the old functions', CHAT, { messages: HI, functions: [{ name: 'f' }] }, /use tools/],
    ['a suffix', COMPLETE, { prompt: 'a', suffix: 'b' }, /^suffix: not supported/],
    ['best_of', COMPLETE, { prompt: 'a', best_of: 2 }, /^best_of: not supported/],
    ['a bad regex', COMPLETE, { prompt: 'a', regex: '(' }, /regex/],
    ['-1 in logit_bias', COMPLETE, { prompt: 'a', logit_bias: { '-1': 1 } }, /^logit_bias/],
    ["the vocabulary's size in logit_bias", COMPLETE, { prompt: 'a', logit_bias: { [VOCAB_SIZE]: 1 } }, /260/],
    ['-1 in a prompt', COMPLETE, { prompt: [1, -1] }, /^prompt: /],
    ["the vocabulary's size in a prompt", COMPLETE, { prompt: [1, VOCAB_SIZE], stream: true }, /260/],
    ['that id in a prompt to render', `${COMPLETE}/render`, { prompt: [VOCAB_SIZE] }, /260/],
    ['embeddings from a generative model', '/v1/embeddings', { input: 'a' }, /no embedding model/],
  ])('%s gets 400 with the cause', async (_, path, body, cause) => {
    const response = await server.post(path, body);
    expect((await response.json()).error).toMatchObject({
      type: 'invalid_request_error',
      message: expect.stringMatching(cause),
    });
    expect(response.status).toBe(400);
  });

  test('a prompt past the context is refused with both numbers, before a stream starts', async () => {
    const refused = server.openai.completions.create({ model: 'any', prompt: 'x'.repeat(70), stream: true });
    const message = expect.stringMatching(/71.*64/);
    await expect(refused).rejects.toMatchObject({ status: 400, code: 'context_length_exceeded', message });
  });

  test('a body over the limit gets 413, whether or not it declares its length', async () => {
    const body = JSON.stringify({ prompt: 'x'.repeat(MAX_BODY_BYTES) });
    expect((await server.post(COMPLETE, body)).status).toBe(413);
    expect((await server.post(COMPLETE, '', { body: new Blob([body]).stream(), duplex: 'half' })).status).toBe(413);
  });

  test('a refused body does not cost the client its connection', async () => {
    const agent = new Agent({ keepAlive: true, maxSockets: 1 });
    const send = async (path, size) => {
      const request = httpRequest(server.url + path, { method: 'POST', agent });
      request.write(' '.repeat(size));
      const [response] = await once(request.end('{"prompt": "\\n"}'), 'response');
      return [response.resume().statusCode, request.socket.localPort];
    };
    const [status, port] = await send('/generate', 2 * MAX_BODY_BYTES);
    expect(status).toBe(413);
    expect(await send('/nowhere', MAX_BODY_BYTES)).toEqual([404, port]);
    expect(await send('/generate', 1)).toEqual([200, port]);
    agent.destroy();
  });

  test('a body may have a byte-order mark, be UTF-16, and have brackets in its strings', async () => {
    const json = JSON.stringify({ prompt: 'é\n', echo: true, note: `\\"${'['.repeat(100)}` });
    const utf16 = (text) => Buffer.from(text, 'utf16le');
    for (const body of [`\ufeff${json}`, utf16(`\ufeff${json}`), utf16(json), utf16(`\ufeff${json}`).swap16()]) {
      expect((await server.json(COMPLETE, body)).choices[0].text).toBe('é\nHello');
    }
  });

  test('a URL in a request is never fetched', async () => {
    const other = await start(server.model);
    const url = `${other.url}/health`;
    const content = [{ type: 'image_url', image_url: { url } }];
    const response_format = { type: 'json_schema', json_schema: { schema: { $ref: url } } };
    expect((await server.post(CHAT, { messages: [{ role: 'user', content }] })).status).toBe(400);
    expect((await server.post(CHAT, { messages: HI, response_format })).status).toBe(400);
    expect((await server.post(CHAT, { messages: HI, model: url, chat_template: url })).status).toBe(200);
    expect(other.logs).toEqual([]);
  });

  test("an unknown path or method gets an error in OpenAI's shape", async () => {
    expect((await server.json('/chat/completions', {})).error.message).toContain('under /v1');
    const response = await fetch(server.url + CHAT);
    expect([response.status, response.headers.get('allow')]).toEqual([405, 'POST']);
  });
});

describe('who may call', () => {
  /** Unlike `fetch`, it can set Host. */
  async function call({ url }, headers, method = 'GET') {
    const [response] = await once(httpRequest(`${url}/v1/models`, { method, headers }).end(), 'response');
    return response.resume();
  }
  const statuses = (target, name, values) =>
    Promise.all(values.map(async (value) => (await call(target, { [name]: value })).statusCode));

  test('on loopback, a foreign Host or Origin is refused', async () => {
    const { port } = new URL(server.url);
    expect(server.url).toBe(`http://127.0.0.1:${port}`);
    expect(await statuses(server, 'host', [`localhost:${port}`, 'LOCALHOST', `[::1]:${port}`])).toEqual([
      200, 200, 200,
    ]);
    expect(await statuses(server, 'host', ['site.example', '127.0.0.1.example', 'localhost.example'])).toEqual([
      403, 403, 403,
    ]);
    expect(await statuses(server, 'origin', [server.url, `http://localhost:${port}`])).toEqual([200, 200]);
    expect(await statuses(server, 'origin', [`http://site.example:${port}`, 'http://localhost:1', 'null'])).toEqual([
      403, 403, 403,
    ]);
  });

  test('allowed hosts pass, and allowed origins get CORS headers without a key', async () => {
    const options = { allowedHosts: ['LLM.example:443'], allowedOrigins: ['https://app.example/'], apiKey: 'key' };
    const open = await start(server.model, options);
    expect(await statuses(open, 'host', ['llm.example', 'site.example'])).toEqual([401, 403]);
    const origin = 'https://app.example';
    const preflight = await call(open, { origin, 'access-control-request-headers': 'authorization' }, 'OPTIONS');
    expect([preflight.statusCode, preflight.headers['access-control-allow-headers']]).toEqual([204, 'authorization']);
    expect((await call(open, { origin })).headers['access-control-allow-origin']).toBe(origin);
  });

  test('an API key guards the API, and not the probes or the page', async () => {
    const locked = await start(server.model, { apiKey: 'right\n' });
    const keys = ['Bearer right', 'bearer right', 'Bearer righ', 'Bearer right2', 'right', ''];
    expect(await statuses(locked, 'authorization', keys)).toEqual([200, 200, 401, 401, 401, 401]);
    for (const path of [CHAT, `${CHAT}/`, `${CHAT}/render`, COMPLETE, '/v1/embeddings', '/v1/rerank', '/generate']) {
      expect((await locked.post(path, { prompt: 'a' })).status).toBe(401);
    }
    for (const path of ['/', '/health', '/metrics']) expect((await fetch(locked.url + path)).status).toBe(200);
  });
});

describe('setting up', () => {
  test.each([
    [{ apiKey: '' }, /API key/],
    [{ host: '' }, /host/],
    [{ port: 70_000 }, /port/],
    [{ apikey: 'a' }, /unknown option 'apikey'/],
    [{ allowedOrigins: ['localhost:3000'] }, /origin/],
    [{ defaults: { topP: 2 } }, /topP/],
  ])('the options %j are refused', async (options, cause) => {
    const refusal = { name: 'ConfigError', message: expect.stringMatching(cause) };
    await expect(serve(server.model, { port: 0, ...options })).rejects.toMatchObject(refusal);
  });

  test('a port in use and a source in place of a model are named', async () => {
    await expect(serve(server.model, { port: Number(new URL(server.url).port) })).rejects.toThrow(/already in use/);
    expect(() => createHandler('org/name')).toThrow(/expected a model/);
  });

  test('the handler works in another app, with its prefix stripped or given as basePath', async () => {
    const app = new Hono().mount('/mounted', createHandler(server.model, { logger: false }));
    const based = createHandler(server.model, { logger: false, basePath: '/based/' });
    app.all('/based/*', (context) => based.fetch(context.req.raw));
    for (const prefix of ['https://app.example/mounted', 'https://app.example/based']) {
      const response = await app.request(`${prefix}/generate`, { method: 'POST', body: '{"prompt": "\\n"}' });
      expect(await response.json()).toEqual({ text: 'Hello' });
      expect(await (await app.request(prefix)).text()).toContain('<title>tokenloom</title>');
    }
  });
});
