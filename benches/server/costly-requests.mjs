// For each route, the requests that cost the most within the limits in docs/serving.md. Each takes a share of full size.

export const CONTEXT = 8192;

const list = (length, item) => Array.from({ length: Math.max(1, Math.round(length)) }, (_, index) => item(index));
const keys = (count, value, prefix = 'k') => Object.fromEntries(list(count, (index) => [prefix + index, value(index)]));
/** About `bytes` of text. */
const prose = (bytes, word = 'word ') => word.repeat(bytes / Buffer.byteLength(word));
const ids = (count, first = 0) => list(count, (index) => (first + index * 7) % 256);
const user = (content) => ({ role: 'user', content });
const chat = (fields) => ({ messages: [user('Hi')], max_tokens: 1, ...fields });
const BODY = 4_000_000;

/** As many keys as a body may have, in objects as large as they may be. */
const manyKeys = (share) => keys(10, (outer) => keys(9900 * share, () => 0, `k${outer}_`));
const properties = (count, prefix) => ({ type: 'object', properties: keys(count, () => ({ type: 'string' }), prefix) });
const functions = (share) =>
  list(128 * share, (index) => ({ name: `f${index}`, parameters: properties(380, `p${index}_`) }));
const chatTools = (share) => functions(share).map((each) => ({ type: 'function', function: each }));
const manyObjects = (share) => `{"a":[${list(1_000_000 * share, () => '{}')}]}`;
const call = (json) => ({ id: 'a', type: 'function', function: { name: 'f', arguments: json } });
const conversation = (share) => list(4096 * share, () => user(prose(900)));

/** By route, then by what is costly. A body that needs an earlier answer gets a function that posts. */
export const REQUESTS = {
  '/v1/chat/completions': {
    'one 4 MB message': (share) => chat({ messages: [user(prose(BODY * share))] }),
    '4 MB of control tokens': (share) => chat({ messages: [user(prose(BODY * share, '<|im_end|>'))] }),
    '4,096 messages, n 16': (share) => chat({ messages: conversation(share), n: 16 }),
    '49,000 text parts': (share) =>
      chat({ messages: [user(list(49_000 * share, () => ({ type: 'text', text: '' })))], n: 16 }),
    '99,000 template variables, n 16': (share) => chat({ chat_template_kwargs: manyKeys(share), n: 16 }),
    '99,000 keys on a message, n 16': (share) => chat({ messages: [{ ...user('Hi'), ...manyKeys(share) }], n: 16 }),
    '10,000 long integers': (share) =>
      JSON.stringify(chat({ chat_template_kwargs: { ...manyKeys(0.9 * share), ids: 'IDS' } })).replace(
        '"IDS"',
        `[${list(10_000 * share, () => '9'.repeat(100))}]`,
      ),
    'a million objects in arguments': (share) =>
      chat({ messages: [{ role: 'assistant', tool_calls: [call(manyObjects(share))] }, user('Hi')] }),
    '128 tools of 380 properties, required': (share) => chat({ tools: chatTools(share), tool_choice: 'required' }),
    'a schema of 1,000 properties, n 16': (share) => chat({ json_schema: properties(1000 * share), n: 16 }),
    'an enum of 49,000, n 16': (share) =>
      chat({ json_schema: { enum: list(49_000 * share, (index) => `v${index}`) }, n: 16 }),
    'a 4 MB schema as text': (share) => chat({ guided_json: JSON.stringify({ default: manyKeys(share) }) }),
    'a 4 MB regex': (share) => chat({ regex: prose(BODY * share, '(a|b)') }),
    '1,024 choices of 3,900 dots': (share) => chat({ guided_choice: list(1024 * share, () => '.'.repeat(3900)) }),
    '1,024 choices of 14 dots': (share) => chat({ guided_choice: list(1024 * share, () => '.'.repeat(14)) }),
    'every list full, n 16': (share) =>
      chat({
        stop: list(16, (index) => prose(1000 * share) + index),
        logit_bias: list(1024 * share, (index) => [prose(60) + index, 0]),
        bad_words: list(1024 * share, (index) => prose(60) + index),
        allowed_token_ids: ids(190_000 * share),
        n: 16,
      }),
    '16 answers of 1,000 tokens, 20 logprobs': (share) =>
      chat({ max_tokens: 1000 * share, ignore_eos: true, n: 16, logprobs: true, top_logprobs: 20 }),
  },
  '/v1/chat/completions/render': { '4,096 messages': (share) => chat({ messages: conversation(share) }) },
  '/v1/completions': {
    '128 prompts of 8,000 ids, echoed': (share) => ({
      prompt: list(128 * share, () => ids(8000)),
      echo: true,
      max_tokens: 1,
    }),
    '8 prompts of 2,500 ids, echo, 20 logprobs, n 16': (share) => ({
      ...{ prompt: list(8, (index) => ids(2500 * share, index)), echo: true, logprobs: 20, n: 16, max_tokens: 1 },
    }),
    '4 million echoed logprobs': (share) => ({
      ...{ prompt: list(8, (index) => ids(1480 * share, index)), echo: true, logprobs: 20, n: 16, max_tokens: 1 },
    }),
    '128 streams, 20 logprobs': (share) => ({
      ...{ prompt: list(8, String), n: 16, max_tokens: 200 * share, ignore_eos: true, logprobs: 20, stream: true },
    }),
    '128 sequences with a schema': (share) => ({
      prompt: list(8, String),
      n: 16,
      max_tokens: 1,
      json_schema: properties(1000 * share),
    }),
    'a million ids': (share) => ({ prompt: list(1_000_000 * share, () => 1) }),
    '1 million fractions': (share) => ({ prompt: list(1_000_000 * share, () => 1.5) }),
  },
  '/v1/completions/render': {
    '128 prompts of 8,000 tokens': (share) => ({ prompt: list(128 * share, () => prose(8000)) }),
  },
  '/generate': {
    'a 4 MB prompt': (share) => ({ prompt: prose(BODY * share) }),
    'a body of 400,000 one-byte chunks': (share) => [...JSON.stringify({ prompt: prose(400_000 * share) })],
    '10,000 unknown fields': (share) => ({
      prompt: 'a',
      max_tokens: 1,
      ...keys(9990 * share, () => keys(9, () => 0)),
    }),
  },
  '/v1/responses': {
    '16,384 calls': (share) => ({
      input: list(16_384 * share, () => ({ type: 'function_call', call_id: 'a', name: 'f', arguments: '{}' })),
    }),
    'metadata of 99,000 keys, streamed': (share) => ({
      input: 'Hi',
      max_output_tokens: 1,
      metadata: manyKeys(share),
      stream: true,
    }),
    '128 tools of 380 properties': (share) => ({
      input: 'Hi',
      tools: functions(share).map((each) => ({ type: 'function', ...each })),
    }),
    '16,384 references': async (share, post) => {
      const { output } = await post('/v1/responses', { input: 'Hi', max_output_tokens: 50, seed: 1 });
      return { input: list(16_384 * share, () => ({ id: output[0].id })) };
    },
  },
  '/v1/responses/input_tokens': {
    '4,096 messages': (share) => ({ input: conversation(share).map(() => user(prose(200))) }),
  },
  '/v1/messages': {
    '49,000 blocks': (share) =>
      chat({ messages: [user(list(49_000 * share - 9, () => ({ type: 'text', text: 'a' })))] }),
    'an input of 99,000 keys': (share) =>
      chat({
        messages: [{ role: 'assistant', content: [{ type: 'tool_use', id: 'a', name: 'f', input: manyKeys(share) }] }],
      }),
    '24,000 calls': (share) =>
      chat({
        messages: [
          {
            role: 'assistant',
            content: list(24_000 * share, () => ({ type: 'tool_use', id: 'a', name: 'f', input: {} })),
          },
        ],
      }),
  },
  '/v1/messages/count_tokens': { 'a million tokens': (share) => ({ messages: [user(prose(990_000 * share))] }) },
  '/v1/embeddings': {
    '2,048 texts of 1,900 bytes': (share) => ({ input: list(2048 * share, () => prose(1900)) }),
    'one 4 MB text': (share) => ({ input: prose(BODY * share) }),
    '2,048 texts after a prompt of spaces': (share) => ({
      input: list(2048 * share, String),
      prompt: prose(4096, ' '),
    }),
  },
  '/v1/rerank': {
    '2,048 documents of 1,900 bytes, returned': (share) => ({
      ...{ query: 'a', documents: list(2048 * share, () => ({ text: prose(1900) })), return_documents: true },
    }),
    'a 4 MB query of spaces, 2,048 documents': (share) => ({
      query: prose(BODY * share, ' '),
      documents: list(2048 * share, String),
    }),
    'a query and a document of 2 MB': (share) => ({
      query: prose((BODY / 2) * share),
      documents: [prose((BODY / 2) * share)],
    }),
    'a prompt with 4 MB of control tokens, 2,048 times': (share) => ({
      ...{ model: 'qwen3-reranker', query: prose(BODY * share, '<|im_end|>'), documents: list(2048 * share, String) },
    }),
  },
  '/tokenize': {
    'a million tokens, with their strings': (share) => ({ prompt: prose(990_000 * share), return_token_strs: true }),
    'a million tokens, without special ones': (share) => ({
      prompt: prose(990_000 * share),
      add_special_tokens: false,
    }),
    '4 MB without special tokens': (share) => ({ prompt: prose(BODY * share), add_special_tokens: false }),
  },
  '/detokenize': { 'a million ids': (share) => ({ tokens: ids(1_000_000 * share) }) },
};
