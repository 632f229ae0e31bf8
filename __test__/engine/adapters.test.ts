// Expected logits come from PEFT: scripts/oracle/adapters.py.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { loadModel } from 'tokenloom';
import { loadSafetensors, saveSafetensors } from 'tokenloom/nn';
import { describe, expect, onTestFinished, test } from 'vitest';
import { tokenloom } from '../cli/helpers.js';
import { mockHub, REPO } from '../hub/mock-hub.js';
import { distance, failure, folderWith } from '../models/helpers.js';
import { untilIdle } from './helpers.js';

const fixture = (name) => join(import.meta.dirname, '../fixtures', name);
const adapter = (name, file = '') => fixture(`adapters/${name}/${file}`);
const json = (name, file) => JSON.parse(readFileSync(adapter(name, file), 'utf8'));
const [LLAMA, PLAIN] = [fixture('models/tiny/llama'), 'llama-all-linear'];

async function open(source = LLAMA, options = {}) {
  const model = await loadModel(source, { kvType: 'f32', threads: 2, ...options });
  onTestFinished(() => model.dispose());
  return model;
}

async function expectedOf(name) {
  const { ids, logits } = Object.fromEntries(await loadSafetensors(adapter(name, 'expected.safetensors')));
  return { ids: Array.from(ids.data), logits: logits.data };
}

/** The distance from PEFT's logits. */
async function errorOf(name, base, source, options = {}) {
  const [model, { ids, logits }] = [await open(base, options), await expectedOf(name)];
  return distance((await model.forward(ids, { adapter: await model.loadAdapter(source) })).data, logits);
}

const withConfig = (fields, name = PLAIN) =>
  folderWith({ 'adapter_config.json': { ...json(name, 'adapter_config.json'), ...fields } }, `../adapters/${name}`);

async function withTensors(edit) {
  const file = join(withConfig({}), 'adapter_model.safetensors');
  const tensors = await loadSafetensors(file);
  edit(tensors, 'base_model.model.model.layers.0.self_attn.q_proj');
  await saveSafetensors(file, tensors);
  return join(file, '..');
}

const cases = [
  ...['all-linear', 'rslora', 'patterns', 'embeddings', 'saved-embeddings', 'dora', 'modules-to-save'].map(
    (name) => `llama-${name}`,
  ),
  ...['gemma3-embeddings', 'gpt2', 'phi3', 'qwen3_5', 'qwen3_5-wrapper'],
].flatMap((name) => {
  const { folder, gguf } = json(name, 'base.json');
  const [bases, files] = gguf
    ? [
        [folder, gguf],
        ['', 'adapter.gguf'],
      ]
    : [[folder], ['']];
  return bases.flatMap((base) => files.map((file) => [name, file, base]));
});

test.each(cases)('%s/%s on %s gives the logits of PEFT', async (name, file, base) => {
  expect(await errorOf(name, fixture(base), adapter(name, file))).toBeLessThan(1e-4);
});

test.each([PLAIN, 'llama-dora'])('%s on a quantized base errs about as much as the base alone', async (name) => {
  const [{ ids }, options] = [await expectedOf(name), { quantize: 'int8' }];
  const [exact, quantized] = [await (await open()).forward(ids), await (await open(LLAMA, options)).forward(ids)];
  expect(await errorOf(name, LLAMA, adapter(name), options)).toBeLessThan(2 * distance(quantized.data, exact.data));
});

test('a scale multiplies what the adapter adds', async () => {
  const [model, { ids, logits }] = [await open(), await expectedOf(PLAIN)];
  const run = async (source, scale) => model.forward(ids, { adapter: await model.loadAdapter(source, { scale }) });
  expect(distance((await run(withConfig({ lora_alpha: 2 }), 3)).data, logits)).toBeLessThan(1e-4);
  expect((await run(adapter(PLAIN), 0)).data).toEqual((await model.forward(ids)).data);
});

test.each([
  ['llama', LLAMA, { quantize: 'int4' }, [PLAIN, 'llama-dora', 'llama-patterns', 'llama-saved-embeddings']],
  ['gpt2', fixture('models/tiny/gpt2'), {}, ['gpt2']],
  ['a hybrid with a draft', fixture('families/qwen3_5'), { draft: {} }, ['qwen3_5', 'qwen3_5-wrapper']],
])('on %s, a request has the same bits alone and among other adapters', async (_, base, options, names) => {
  const sides = [await open(base, { ...options, threads: 1, prefixCache: false }), await open(base, options)];
  const [alone, together] = await Promise.all(
    sides.map(async (model) => {
      const adapters = [undefined, ...(await Promise.all(names.map((name) => model.loadAdapter(adapter(name)))))];
      const config = { maxNewTokens: 6, ignoreEos: true, logprobs: 3 };
      // All prompts begin alike, so a prefix that crossed adapters would show.
      const prompt = (length) => Array.from({ length }, (_, index) => (index * 7) % 31);
      return async ([choice, length]) =>
        (await model.generate(prompt(length), { ...config, adapter: adapters[choice] })).logprobs;
    }),
  );
  const request = fc.tuple(fc.nat(names.length), fc.integer({ min: 1, max: 80 }));
  const property = fc.asyncProperty(fc.array(request, { minLength: 2, maxLength: 8 }), async (requests) => {
    const batched = await Promise.all(requests.map(together));
    for (const [index, each] of requests.entries()) expect(batched[index]).toEqual(await alone(each));
  });
  await fc.assert(property, { seed: 17, numRuns: 15 });
});

test('the prefix cache serves one adapter, and not another of the same name', async () => {
  const [model, { ids }] = [await open(), await expectedOf(PLAIN)];
  const [first, second] = [await model.loadAdapter(adapter(PLAIN)), await model.loadAdapter(adapter(PLAIN))];
  const cached = async (adapter) => (await model.generate(ids, { adapter, maxNewTokens: 1 })).usage.cachedTokens;
  expect([first.name, second.name]).toEqual([PLAIN, PLAIN]);
  expect([await cached(first), await cached(second), await cached(undefined)]).toEqual([0, 0, 0]);
  expect(await cached(first)).toBeGreaterThan(0);
});

test('a cache keeps to one adapter until it is empty', async () => {
  const [model, { ids, logits }] = [await open(), await expectedOf(PLAIN)];
  const options = { cache: model.createCache(), adapter: await model.loadAdapter(adapter(PLAIN)) };
  await model.forward(ids.slice(0, 40), { cache: options.cache });
  await expect(model.forward([1], options)).rejects.toEqual(failure('INVALID_ARGUMENT', /another adapter/));
  options.cache.truncate(0);
  await model.forward(ids.slice(0, 50), options);
  const { data } = await model.forward(ids.slice(50), options);
  expect(distance(data, logits.subarray(logits.length - data.length))).toBeLessThan(1e-4);
});

test('a disposed adapter finishes its open requests, and takes no more', async () => {
  const model = await open();
  const config = { adapter: await model.loadAdapter(adapter(PLAIN)), maxNewTokens: 30, ignoreEos: true };
  const { tokens } = await model.generate([1, 2, 3], config);
  const running = model.generate([1, 2, 3], config);
  config.adapter.dispose();
  expect((await running).tokens).toEqual(tokens);
  await expect(model.generate([1], config)).rejects.toEqual(failure('DISPOSED', /adapter/));
  await untilIdle(model);
});

test('an adapter comes from the hub', async () => {
  const files = ['adapter_config.json', 'adapter_model.safetensors'];
  await mockHub(Object.fromEntries(files.map((file) => [file, readFileSync(adapter(PLAIN, file))])));
  expect(await errorOf(PLAIN, LLAMA, REPO)).toBeLessThan(1e-4);
});

describe('is refused, with the cause', () => {
  const refuses = async (source, code, message, base = LLAMA) =>
    expect((await open(base)).loadAdapter(source)).rejects.toEqual(failure(code, message));

  test.each([
    { peft_type: 'IA3' },
    { bias: 'all' },
    { lora_bias: true },
    { target_parameters: ['mlp.experts.down_proj'] },
    { trainable_token_indices: [1] },
    { layer_replication: [[0, 2]] },
    { alora_invocation_tokens: [1] },
    { init_lora_weights: 'pissa_niter_4' },
    { init_lora_weights: 'olora' },
    { use_qalora: true },
    { arrow_config: { top_k: 3 } },
  ])('%o', (fields) => refuses(withConfig(fields), 'UNSUPPORTED', new RegExp(Object.keys(fields)[0])));

  test('for another base', async () => {
    await refuses(adapter('phi3'), 'INVALID_ARGUMENT', /another model \(tiny\/phi3\): its shape is/);
    await refuses(adapter('gpt2'), 'INVALID_ARGUMENT', /another model .* has no transformer.h.0/);
    await refuses(adapter('qwen3_5', 'adapter.gguf'), 'INVALID_ARGUMENT', /a qwen35, not a llama/);
    const config = { adapter: await (await open()).loadAdapter(adapter(PLAIN)) };
    const [other, foreign] = [await open(), failure('INVALID_ARGUMENT', /loaded by another model/)];
    await expect(other.generate([1], config)).rejects.toEqual(foreign);
    await expect(other.forward([1], config)).rejects.toEqual(foreign);
  });

  test('with modules that we cannot change', async () => {
    const renamed = (to) =>
      withTensors((tensors, from) => {
        const pair = ['.lora_A.weight', '.lora_B.weight'].map((field) => [field, tensors.get(from + field)]);
        tensors.clear();
        for (const [field, tensor] of pair) tensors.set(`base_model.model.model.layers.0.${to}${field}`, tensor);
      });
    await refuses(await renamed('mlp.experts.0.up_proj'), 'UNSUPPORTED', /experts/, fixture('families/qwen3_moe'));
    const norm = await withTensors((tensors, name) =>
      tensors.set('base_model.model.model.norm.weight', tensors.get(`${name}.lora_A.weight`)),
    );
    await refuses(norm, 'UNSUPPORTED', /model.norm: whole modules/);
  });

  test('damaged, or no adapter', async () => {
    await refuses(await withTensors((all, name) => all.delete(`${name}.lora_B.weight`)), 'CORRUPT_FILE', /q_proj/);
    const withNaN = await withTensors((all, name) => all.get(`${name}.lora_A.weight`).data.fill(Number.NaN, 0, 1));
    await refuses(withNaN, 'CORRUPT_FILE', /q_proj.*finite/);
    await refuses(withConfig({ alpha_pattern: { '(': 1 } }), 'CORRUPT_FILE', /alpha_pattern/);
    await refuses(fixture('models/tiny/gguf/llama.gguf'), 'INVALID_ARGUMENT', /a model, not an adapter/);
    await refuses(LLAMA, 'NOT_FOUND', /adapter_model.safetensors/);
  });

  test.each([
    [['run', LLAMA, 'x', '--adapter-scale', '2'], /needs --adapter/],
    [['run', LLAMA, 'x', '--adapter', 'a', '--adapter', 'b'], /one adapter/],
    [['serve', LLAMA, '--adapter', 'a='], /NAME=SOURCE/],
  ])('flags that make no sense', async (args, stderr) => {
    expect(await tokenloom(args)).toMatchObject({ code: 2, stderr: expect.stringMatching(stderr) });
  });
});
