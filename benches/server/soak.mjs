// Many requests of mixed routes on loopback, of which a third disconnect at random points.
//
//   node benches/server/soak.mjs [--requests 20000] [--json]
//
// It fails on a 5xx, or if the heap after collection or the resident memory grows once the first quarter has filled the
// caches.
import assert from 'node:assert/strict';
import { Agent, request as httpRequest } from 'node:http';
import { commandLine, print, rounded } from '../measure.mjs';
import { startSubject } from './subject.mjs';

const CLIENTS = 16;
const STAGES = 8;
const WARM_STAGES = 2;
const MAX_GROWTH = { heapUsed: 2e6, rss: 20e6 };

const options = commandLine({ requests: { type: 'string' } });
const total = options.count('requests') ?? (options.quick ? 800 : 20_000);

let state = 1;
/** An integer below `bound`, from a fixed seed. */
function random(bound) {
  state = (state * 48271) % 2147483647;
  return state % bound;
}
const pick = (list) => list[random(list.length)];

const words = () => `${'A shared opening. '.repeat(random(5))}Request ${random(1e9)}`;
const messages = () => [{ role: 'user', content: words() }];
const schema = () => ({ type: 'object', properties: { [`key${random(1e9)}`]: { type: 'integer' } } });
const stream = () => random(3) > 0;
let lastResponseId;

const REQUESTS = [
  (max_tokens) => ['/v1/chat/completions', { messages: messages(), max_tokens, n: 1 + random(2), stream: stream() }],
  (max_tokens) => {
    const tools = [{ type: 'function', function: { name: 'f', parameters: schema() } }];
    return [
      '/v1/chat/completions',
      { messages: messages(), max_tokens, tools, tool_choice: 'required', stream: stream() },
    ];
  },
  (max_tokens) => ['/v1/completions', { prompt: words(), max_tokens, echo: true, logprobs: 1, stream: stream() }],
  (max_tokens) => ['/generate', { prompt: words(), max_tokens, json_schema: schema() }],
  (max_output_tokens) => ['/v1/responses', { input: words(), max_output_tokens, stream: stream() }],
  (max_output_tokens) => ['/v1/responses', { input: 'And?', max_output_tokens, previous_response_id: lastResponseId }],
  (max_tokens) => ['/v1/messages', { messages: messages(), max_tokens, stream: stream() }],
  (max_tokens) => ['/v1/messages', { messages: messages(), max_tokens, stream: true }],
  () => ['/v1/messages/count_tokens', { messages: messages() }],
  () => ['/v1/embeddings', { input: [words(), words()] }],
  () => {
    const model = pick(['bert-reranker', 'qwen3-reranker']);
    return ['/v1/rerank', { model, query: words(), documents: [words(), words()], return_documents: true }];
  },
  () =>
    pick([
      ['/tokenize', { prompt: words() }],
      ['/detokenize', { tokens: [random(256)] }],
    ]),
  () => pick([['/v1/models'], ['/health'], ['/metrics'], [`/${random(1e9)}`], ['/v1/responses', { input: 1 }]]),
];

const subject = await startSubject({ contextLength: 1024, cacheBytes: 4 << 20, responseStoreBytes: 1 << 20 });
const agent = new Agent({ keepAlive: true });

/** A client that leaves does so in mid-body, after a moment, or after some of the answer. */
function visit(leaves) {
  const [path, body] = pick(REQUESTS)(leaves ? 200 : 1 + random(12));
  const json = body ? JSON.stringify(body) : '';
  const point = leaves ? pick(['body', 'moment', 'moment', 'answer', 'answer']) : 'never';
  return new Promise((resolve, reject) => {
    const request = httpRequest(subject.url + path, { method: body ? 'POST' : 'GET', agent }, (response) => {
      let bytesToRead = point === 'answer' ? random(2000) : Number.POSITIVE_INFINITY;
      response.on('error', fail).on('data', (piece) => {
        if (path === '/v1/responses' && !body.previous_response_id && !body.stream) {
          lastResponseId = /resp_\w+/.exec(piece)?.[0] ?? lastResponseId;
        }
        bytesToRead -= piece.length;
        if (bytesToRead < 0) request.destroy();
      });
    });
    const fail = (error) => leaves || reject(error);
    request.on('error', fail).on('close', resolve);
    if (point === 'body') request.write(json.slice(0, random(json.length + 1)));
    else request.end(json);
    if (point === 'body' || point === 'moment') setTimeout(() => request.destroy(), 1 + random(30));
  });
}

const samples = [];
let sent = 0;
for (let stage = 1; stage <= STAGES; stage++) {
  const client = async () => {
    while (sent < (total * stage) / STAGES) await visit(sent++ % 3 === 0);
  };
  await Promise.all(Array.from({ length: CLIENTS }, client));
  samples.push({ sent, ...(await subject.ask('memory')) });
}
subject.stop();
agent.destroy();

const { statuses, kvBlocksUsed } = samples.at(-1);
print(options, `${CLIENTS} clients at once. The server's statuses: ${JSON.stringify(statuses)}.`, samples, {
  Requests: (sample) => sample.sent.toLocaleString('en'),
  'Heap after collection, MB': (sample) => rounded(sample.heapUsed / 1e6),
  'Resident, MB': (sample) => rounded(sample.rss / 1e6),
});
assert.deepEqual(
  Object.keys(statuses).filter((status) => status >= 500),
  [],
  'there was a 5xx',
);
assert.equal(kvBlocksUsed, 0, 'the KV pool is still in use');
for (const [measure, limit] of Object.entries(MAX_GROWTH)) {
  const growth = samples.at(-1)[measure] - samples[WARM_STAGES - 1][measure];
  assert.ok(growth < limit, `${measure} grew by ${growth} bytes`);
}
