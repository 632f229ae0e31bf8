import { once } from 'node:events';
import { request as httpRequest } from 'node:http';
import { createHandler } from 'tokenloom/server';
import { beforeAll, describe, expect, test } from 'vitest';
import { BLOCKER, ENDLESS, eventsOf, eventually, HI, LONG_CONTEXT, start, tinyModel } from './helpers.js';

const COMPLETE = '/v1/completions';
const IDLE = { running: 0, waiting: 0, kvBlocksUsed: 0 };

/** `single` runs one request at a time and queues two. */
let server: Awaited<ReturnType<typeof start>>;
let single: typeof server;
beforeAll(async () => {
  server = await start(await tinyModel({ contextLength: LONG_CONTEXT }));
  single = await start(await tinyModel({ contextLength: LONG_CONTEXT, maxSequences: 1, maxQueue: 2 }));
});

const reaches = ({ model }, stats) => eventually(() => expect(model.stats()).toMatchObject(stats));

/** Opens a request, and returns the function that closes its socket. */
function open({ url }, body) {
  const request = httpRequest(url + COMPLETE, { method: 'POST' }, (response) =>
    response.resume().on('error', () => {}),
  );
  request.on('error', () => {}).end(JSON.stringify(body));
  return () => request.destroy();
}

describe.each([true, false])('a disconnect, with stream: %s, frees the request', (stream) => {
  test('while queued', async () => {
    const closeFirst = open(single, { ...BLOCKER, stream });
    await reaches(single, { running: 1 });
    const closeSecond = open(single, { ...ENDLESS, stream });
    await reaches(single, { waiting: 1 });
    closeSecond();
    await reaches(single, { running: 1, waiting: 0 });
    closeFirst();
    await reaches(single, IDLE);
  });

  test('in prefill', async () => {
    const { generatedTokens } = server.model.stats();
    const close = open(server, { ...BLOCKER, stream });
    await reaches(server, { running: 1 });
    close();
    await reaches(server, { ...IDLE, generatedTokens });
  });

  test('in decode, with all its choices', async () => {
    const before = server.model.stats().generatedTokens;
    const close = open(server, { ...ENDLESS, n: 3, stream });
    await eventually(() => expect(server.model.stats().generatedTokens).toBeGreaterThan(before + 9));
    await reaches(server, { running: 3 });
    const metrics = await server.metrics();
    expect(metrics['vllm:num_requests_running']).toBe(3);
    expect(metrics['vllm:kv_cache_usage_perc']).toSatisfy((share) => share > 0 && share < 1);
    close();
    await reaches(server, IDLE);
    await eventually(() => expect(server.logs.at(-1)).toMatchObject({ status: 499, level: 'info' }));
  });
});

test('a full queue gets 429 before a stream starts, and the choices that did fit are freed', async () => {
  const close = open(single, BLOCKER);
  await reaches(single, { running: 1 });
  const response = await single.post(COMPLETE, { ...ENDLESS, n: 3, stream: true });
  expect([response.status, response.headers.get('retry-after')]).toEqual([429, '1']);
  expect((await response.json()).error).toMatchObject({ type: 'rate_limit_error', code: 'queue_full' });
  await reaches(single, { running: 1, waiting: 0 });
  close();
  await reaches(single, IDLE);
});

test('empty work gets no 5xx, and a stream beside it finishes', async () => {
  const body = { prompt: 'a', max_tokens: 1000, temperature: 0, ignore_eos: true };
  const stream = await server.post(COMPLETE, { ...body, stream: true });
  for (const prompt of [[''], [], [[]]]) expect((await server.post(COMPLETE, { prompt })).status).toBe(400);
  const { choices } = await server.json(COMPLETE, { prompt: ['abc'], echo: true, logprobs: 1, max_tokens: 0 });
  expect(choices).toMatchObject([{ text: 'abc', finish_reason: 'length' }]);
  const events = await eventsOf(stream);
  expect(events.pop()).toBe('[DONE]');
  expect(events.map(({ choices }) => choices[0].text).join('')).toBe(
    (await server.json(COMPLETE, body)).choices[0].text,
  );
});

test('two requests with one request id both finish', async () => {
  const init = { headers: { 'X-Request-Id': 'same-id' } };
  const responses = await Promise.all(
    [300, 400].map((max_tokens) => server.post(COMPLETE, { ...ENDLESS, max_tokens }, init)),
  );
  expect(responses.map(({ headers }) => headers.get('x-request-id'))).toEqual(['same-id', 'same-id']);
  const [first, second] = await Promise.all(responses.map((response) => response.json()));
  expect([first.usage.completion_tokens, second.usage.completion_tokens]).toEqual([300, 400]);
  expect(first.id).not.toBe(second.id);
});

describe('the time limit', () => {
  test('ends a request with 408, or its stream with an error that the client throws', async () => {
    const hasty = await start(server.model, { requestTimeoutMs: 200 });
    await expect(hasty.openai.completions.create(ENDLESS)).rejects.toMatchObject({ status: 408 });
    const read = async () => {
      for await (const _ of await hasty.openai.completions.create({ ...ENDLESS, stream: true }));
    };
    await expect(read()).rejects.toMatchObject({ code: 'request_timeout' });
    await reaches(server, IDLE);
  });

  test('ends a body that never arrives, and a stream that is never read', async () => {
    const hasty = await start(server.model, { requestTimeoutMs: 200 });
    const request = httpRequest(hasty.url + COMPLETE, { method: 'POST' });
    request.write('{"prompt":');
    expect((await once(request, 'response'))[0].statusCode).toBe(408);
    request.destroy();

    const handler = createHandler(server.model, { requestTimeoutMs: 200, logger: false });
    await handler(
      new Request(hasty.url + COMPLETE, { method: 'POST', body: JSON.stringify({ ...ENDLESS, stream: true }) }),
    );
    await reaches(server, IDLE);
  });
});

describe('health', () => {
  const health = async ({ url }) => {
    const response = await fetch(`${url}/health`);
    return [response.status, (await response.json()).error?.code];
  };

  test('is 503 while the model loads, and after loading failed', async () => {
    let finish: (model: unknown) => void;
    const loading = await start(
      new Promise((resolve) => {
        finish = resolve;
      }),
    );
    expect(await health(loading)).toEqual([503, 'loading']);
    expect((await loading.post(COMPLETE, { prompt: 'a' })).status).toBe(503);
    expect((await loading.metrics())['vllm:num_requests_running']).toBe(0);
    finish(server.model);
    expect(await health(loading)).toEqual([200, undefined]);
    expect(await health(await start(Promise.reject(new Error('no such file'))))).toEqual([503, 'load_failed']);
  });

  test('is 503 while draining, which refuses new requests and lets open ones finish', async () => {
    const draining = await start(single.model, { drainTimeoutMs: 60_000 });
    const closeBlocker = open(single, BLOCKER);
    await reaches(single, { running: 1 });
    const answer = draining.json(COMPLETE, { ...ENDLESS, max_tokens: 50 });
    await reaches(single, { waiting: 1 });
    const closed = draining.close();
    expect(await health(draining)).toEqual([503, 'draining']);
    expect((await draining.post(COMPLETE, { prompt: 'a' })).status).toBe(503);
    closeBlocker();
    expect((await answer).usage.completion_tokens).toBe(50);
    await closed;
    await expect(health(draining)).rejects.toThrow('fetch failed');
  });

  test('draining cuts what outlasts its limit, and says so', async () => {
    const draining = await start(server.model, { drainTimeoutMs: 20 });
    const events = eventsOf(await draining.post(COMPLETE, { ...ENDLESS, stream: true }));
    await draining.close();
    expect((await events).at(-1).error.code).toBe('draining');
    await reaches(server, IDLE);
  });
});

test('metrics and logs have the real token counts, and no text of the client', async () => {
  const fresh = await start(await tinyModel());
  const body = { ...ENDLESS, prompt: 'secret'.repeat(11), max_tokens: 20 };
  const first = await fresh.post(COMPLETE, body, { headers: { 'X-Request-Id': 'a "secret" id' } });
  await eventsOf(await fresh.post(COMPLETE, { ...body, stream: true }));
  await fresh.post(COMPLETE, '{"prompt": secret}');
  await fresh.post('/v1/chat/completions', { messages: [...HI, { role: 'secret' }] });
  await fresh.post('/secret', {});

  const requestId = first.headers.get('x-request-id');
  expect(fresh.logs).toMatchObject([
    { requestId, route: COMPLETE, status: 200, promptTokens: 67, cachedTokens: 0, completionTokens: 20 },
    { status: 200, promptTokens: 67, cachedTokens: 66, completionTokens: 20 },
    { status: 400, code: 'invalid_json' },
    { status: 400, code: 'invalid_value' },
    { status: 404, route: 'other' },
  ]);
  expect(JSON.stringify(fresh.logs)).not.toContain('secret');
  const metrics = await fresh.metrics();
  expect(metrics).toMatchObject({
    'tokenloom_requests_total{route="/v1/completions",status="200"}': 2,
    'tokenloom_requests_total{route="other",status="404"}': 1,
    tokenloom_prompt_tokens_total: 134,
    tokenloom_cached_tokens_total: 66,
    tokenloom_generated_tokens_total: 40,
    tokenloom_time_to_first_token_seconds_count: 2,
  });
  expect(metrics.tokenloom_time_between_tokens_seconds_count).toBe(2 * 19);
});

test('a fault of the server is logged, and the client learns nothing of it', async () => {
  const { info, tokenizer } = server.model;
  const broken = await start({ info, tokenizer, submit: () => Promise.reject(new Error('private detail')) });
  const response = await broken.post(COMPLETE, { prompt: 'a' });
  expect(response.status).toBe(500);
  expect(await response.text()).not.toContain('private detail');
  expect(broken.logs).toMatchObject([{ level: 'error', status: 500, err: { message: 'private detail' } }]);
});
