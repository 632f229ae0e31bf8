// How long the costliest requests hold the server's event loop, and how their work grows with their size.
//
//   node benches/server/costliest.mjs [--only PATTERN] [--json]
//
// It fails on a 5xx, on a hold of over 100 ms, or if ten times the size costs the event loop over 25 times the work.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { request as httpRequest } from 'node:http';
import { commandLine, print, rounded } from '../measure.mjs';
import { CONTEXT, REQUESTS } from './costly-requests.mjs';
import { startSubject } from './subject.mjs';

const MAX_HOLD_MS = 100;
const MAX_GROWTH = 25;
/** Work of less than this is mostly noise, so growth is counted from here. */
const LEAST_WORK_MS = 10;

const options = commandLine({ only: { type: 'string' } });
const subject = await startSubject({ contextLength: CONTEXT });

/** Posts a body, whole or as a list of chunks, and reads the whole answer, of which it keeps the start. */
async function send(path, json, signal) {
  const request = httpRequest(subject.url + path, { method: 'POST', signal }).on('error', () => {});
  const answered = once(request, 'response');
  if (Array.isArray(json)) for (const chunk of json) request.write(chunk) || (await once(request, 'drain'));
  request.end(Array.isArray(json) ? undefined : json);
  const [response] = await answered;
  let start = '';
  for await (const piece of response) if (start.length < 10_000) start += piece;
  return { status: response.statusCode, start };
}
const post = async (path, body) => JSON.parse((await send(path, JSON.stringify(body))).start);

async function measure(path, json) {
  await subject.ask('begin');
  const answer = await send(path, json);
  return { ...answer, ...(await subject.ask('end')) };
}

async function besideAStream(work) {
  const controller = new AbortController();
  const body = JSON.stringify({ prompt: 'a', max_tokens: CONTEXT - 9, ignore_eos: true, stream: true });
  const streaming = (async () => {
    while (true) assert.equal((await send('/v1/completions', body, controller.signal)).status, 200);
  })().catch((error) => assert.ok(controller.signal.aborted, error));
  const result = await work();
  controller.abort();
  await streaming;
  return result;
}

const results = [];
for (const [path, requests] of Object.entries(REQUESTS)) {
  for (const [name, make] of Object.entries(requests)) {
    if (options.only && !new RegExp(options.only).test(`${path} ${name}`)) continue;
    const jsonFor = async (share) => {
      const body = await make(share, post);
      return typeof body === 'string' || Array.isArray(body) ? body : JSON.stringify(body);
    };
    const [small, full] = [await jsonFor(0.1), await jsonFor(1)];
    await send(path, await jsonFor(0.05));
    const [tenth, whole] = [await measure(path, small), await measure(path, full)];
    const beside = await besideAStream(() => measure(path, full));
    const outcome =
      whole.status === 200 ? '200' : `${whole.status} ${JSON.parse(whole.start).error.message.slice(0, 48)}`;
    const holdMs = Math.max(...[tenth, whole, beside].map((run) => run.longestHoldMs));
    const failed = [tenth, whole, beside].some(({ status }) => status >= 500);
    const work = (key) => [tenth[key], whole[key]];
    results.push({
      path,
      name,
      bytes: full.length,
      outcome,
      failed,
      holdMs,
      loopMs: work('loopMs'),
      cpuMs: work('cpuMs'),
    });
  }
}
subject.stop();

const pair = (values) => values.map((value) => Math.round(value)).join(' → ');
print(
  options,
  'The work is at a tenth of the size and at all of it; the hold is also beside a running stream.',
  results,
  {
    Route: (result) => `\`${result.path}\``,
    Request: (result) => result.name,
    kB: (result) => rounded(result.bytes / 1000),
    Answer: (result) => result.outcome,
    'Longest hold, ms': (result) => Math.round(result.holdMs),
    'Event loop, ms': (result) => pair(result.loopMs),
    'All threads, ms': (result) => pair(result.cpuMs),
  },
);
const faulty = results.filter(
  ({ failed, holdMs, loopMs: [tenth, whole] }) =>
    failed || holdMs > MAX_HOLD_MS || whole > MAX_GROWTH * Math.max(tenth, LEAST_WORK_MS),
);
assert.deepEqual(
  faulty.map(({ path, name }) => `${path}: ${name}`),
  [],
);
