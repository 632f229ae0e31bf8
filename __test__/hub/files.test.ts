import { existsSync, readdirSync, readFileSync, statSync } from 'node:fs';
import { basename, join, relative, sep } from 'node:path';
import { estimateMemory, loadModel, loadTokenizer } from 'tokenloom';
import { describe, expect, test } from 'vitest';
import { parseReference } from '../../dist/src/hub/reference.js';
import { resolveSource } from '../../dist/src/load/source.js';
import { failure, fixture, readFixture } from '../text/helpers.js';
import { mockHub, REPO } from './mock-hub.js';

const named = (...paths) => Object.fromEntries(paths.map((path) => [path, `content of ${path}`]));
const index = (...shards) => JSON.stringify({ weight_map: Object.fromEntries(shards.map((shard, n) => [n, shard])) });
const CLUTTER = named('README.md', 'onnx/model.onnx', 'onnx/config.json', 'original/model.safetensors', 'tf_model.h5');

describe('only the files that a model needs are fetched', () => {
  test.each([
    [
      named('config.json', 'generation_config.json', 'model.safetensors', 'tokenizer.json', 'chat_template.jinja'),
      named('pytorch_model.bin', 'vocab.json', 'merges.txt', 'tokenizer.model', 'model.gguf'),
    ],
    [
      named('config.json', 'pytorch_model.bin', 'vocab.json', 'merges.txt', 'additional_chat_templates/tool_use.jinja'),
      named('training_args.bin'),
    ],
    [
      {
        ...named('config.json', 'a.safetensors', 'b c.safetensors'),
        'model.safetensors.index.json': index('a.safetensors', 'b c.safetensors', 'a.safetensors'),
      },
      named('consolidated.safetensors', 'pytorch_model.bin.index.json'),
    ],
    [
      named(
        'config.json',
        'model.safetensors',
        'vocab.txt',
        'modules.json',
        'sentence_bert_config.json',
        '1_Pooling/config.json',
        '2_Dense/model.safetensors',
      ),
      named('2_Dense/pytorch_model.bin'),
    ],
    [
      named(
        'modules.json',
        '0_Transformer/config.json',
        '0_Transformer/pytorch_model.bin',
        '0_Transformer/vocab.txt',
        '0_Transformer/sentence_roberta_config.json',
        '1_Pooling/config.json',
      ),
      named('config.json'),
    ],
    // The layouts of gpt-oss in MXFP4 and of Ministral in FP8, which also hold the weights in their makers' formats.
    [
      {
        ...named('config.json', 'model-00000-of-00001.safetensors', 'tokenizer.json', 'chat_template.jinja'),
        'model.safetensors.index.json': index('model-00000-of-00001.safetensors'),
      },
      named('metal/model.bin', 'original/config.json', 'consolidated.safetensors', 'params.json', 'tekken.json'),
    ],
  ])('from folder %#', async (needed, others) => {
    const hub = await mockHub({ ...CLUTTER, ...others, ...needed });
    const folder = await resolveSource(REPO);
    expect(hub.fetched()).toEqual(Object.keys(needed).sort());
    for (const [path, content] of Object.entries(needed))
      expect(readFileSync(join(folder, path), 'utf8')).toBe(content);
  });

  test('for a tokenizer, whose template is in a file of its own', async () => {
    const paths = ['chat_template.jinja', 'tokenizer.json', 'tokenizer_config.json'];
    const files = Object.fromEntries(paths.map((path) => [path, readFileSync(fixture(`llama3/${path}`))]));
    const hub = await mockHub({ ...files, ...named('model.safetensors') });
    const tokenizer = await loadTokenizer(REPO);
    expect(tokenizer.renderChat([{ role: 'user', content: 'Hi' }])).toContain('<|im_start|>user\nHi<|im_end|>');
    expect(hub.fetched()).toEqual(paths);
  });
});

describe('GGUF files', () => {
  const SPLIT = [1, 2, 3].map((part) => `Q8_0/m-Q8_0-0000${part}-of-00003.gguf`);
  const SINGLE = ['m-Q4_K_M.gguf', 'm-UD-Q4_K_M.gguf', 'm.q4_k.gguf', 'm-BF16.gguf', 'm-f16.gguf', 'mmproj-f16.gguf'];
  const FILES = named(...SINGLE, ...SPLIT, 'm-f16-00001-of-00002.gguf', 'm-f16-00002-of-00002.gguf', 'config.json');

  test.each([
    [':Q4_K_M', ['m-Q4_K_M.gguf']],
    [':q4_k', ['m.q4_k.gguf']],
    [':UD-Q4_K_M', ['m-UD-Q4_K_M.gguf']],
    [':F16', ['m-f16.gguf']],
    [':Q8_0', SPLIT],
    ['/m-BF16.gguf', ['m-BF16.gguf']],
    [`/${SPLIT[1]}`, SPLIT],
  ])('%s picks %j', async (selector, paths) => {
    const hub = await mockHub(FILES);
    expect(basename(await resolveSource(REPO + selector))).toBe(basename(paths[0]));
    expect(hub.fetched()).toEqual(paths);
  });

  test('the only one needs no name', async () => {
    await mockHub(named('README.md', 'only.gguf', 'mmproj-f16.gguf'));
    expect(basename(await resolveSource(REPO))).toBe('only.gguf');
  });

  test.each(['mtp-m-Q8_0', 'MTP/m-mtp-Q8_0', 'dflash-m-Q8_0', 'eagle3-m-Q8_0', 'dspark-m-Q8_0', 'm-imatrix-Q8_0'])(
    '%s is passed over as in llama.cpp, unless it is named or alone',
    async (companion) => {
      const [path, hub] = [`${companion}.gguf`, await mockHub(named(`${companion}.gguf`, 'm-Q8_0.gguf'))];
      for (const selector of ['', ':Q8_0']) expect(basename(await resolveSource(REPO + selector))).toBe('m-Q8_0.gguf');
      expect(basename(await resolveSource(`${REPO}/${path}`))).toBe(basename(path));
      hub.publish(named(path), 'alone');
      expect(basename(await resolveSource(REPO, { revision: 'alone' }))).toBe(basename(path));
    },
  );

  test('a tag may stand anywhere in a name, as a whole word', async () => {
    await mockHub(named('m-small-v2.gguf', 'm-smaller-v2.gguf'));
    expect(basename(await resolveSource(`${REPO}:small`))).toBe('m-small-v2.gguf');
  });

  test('a choice that is missing or wrong lists what there is', async () => {
    const hub = await mockHub(FILES);
    await expect(resolveSource(REPO)).rejects.toEqual(failure('INVALID_ARGUMENT', /org\/name:Q4_K_M, .*name:Q8_0/));
    await expect(resolveSource(`${REPO}:Q2_K`)).rejects.toEqual(failure('NOT_FOUND', /Q2_K.*org\/name:Q4_K_M/));
    await expect(resolveSource(`${REPO}/x.gguf`)).rejects.toEqual(failure('NOT_FOUND', /x\.gguf/));
    expect(hub.fetched()).toEqual([]);
  });
});

describe('an adapter', () => {
  const BASE = named('config.json', 'model.safetensors', 'tokenizer.json', 'm-Q8_0.gguf');

  test.each([
    [REPO, '', ['adapter_config.json', 'adapter_model.safetensors'], named('adapter_model.bin')],
    [`hf://${REPO}/v1.5`, 'v1.5', ['v1.5/adapter_config.json', 'v1.5/adapter_model.bin'], {}],
    [REPO, 'm-LoRA-F16.gguf', ['m-LoRA-F16.gguf'], {}],
  ])('at %s %s is fetched alone, and once', async (source, entry, needed, others) => {
    const hub = await mockHub({ ...BASE, ...others, ...named(...needed) });
    const path = await resolveSource(source, { need: 'adapter' });
    expect(path).toBe(join(hub.home, 'hub/models--org--name/snapshots', hub.commit, entry));
    expect(hub.fetched()).toEqual(needed);
    hub.requests.length = 0;
    expect(await resolveSource(source, { need: 'adapter' })).toBe(path);
    expect(hub.requests).toEqual([]);
  });

  test('is not taken for a model, nor a model for one', async () => {
    const hub = await mockHub(named('config.json', 'adapter_config.json', 'adapter_model.safetensors'));
    await expect(resolveSource(REPO)).rejects.toEqual(failure('UNSUPPORTED', /loadAdapter/));
    hub.publish(named('config.json', 'model.safetensors', 'last/adapter_config.json'));
    await expect(resolveSource(REPO, { need: 'adapter' })).rejects.toEqual(
      failure('NOT_FOUND', /has no adapter.*hf:\/\/org\/name\/last/),
    );
  });
});

describe('headers without weights', () => {
  const WEIGHTS = Buffer.alloc(4e6, 1);

  test('give the tokenizer of a GGUF file', async () => {
    // A header that is longer than the first request.
    const header = readFileSync(fixture('llama-bpe.gguf'));
    const key = Buffer.concat([
      Buffer.from([1, 0, 0, 0, 0, 0, 0, 0, 120, 8, 0, 0, 0, 0, 0, 1, 0, 0, 0, 0, 0]),
      Buffer.alloc(65_536, 97),
    ]);
    header.writeUInt32LE(header.readUInt32LE(16) + 1, 16);
    const hub = await mockHub({ 'm.gguf': Buffer.concat([header.subarray(0, 24), key, header.subarray(24), WEIGHTS]) });
    const [{ text, ids }] = readFixture('tokenizers.json')['llama-bpe.gguf'];
    expect((await loadTokenizer(REPO)).encode(text)).toEqual(ids);
    expect(hub.bytesSent).toBeLessThan(200_000);
  });

  test('stand in for a safetensors file, outside the cache', async () => {
    const header = Buffer.alloc(50_008, ' ');
    header.writeBigUInt64LE(50_000n);
    const hub = await mockHub({ 'config.json': '{}', 'model.safetensors': Buffer.concat([header, WEIGHTS]) });
    const standIn = join(await resolveSource(REPO, { need: 'headers' }), 'model.safetensors');
    expect(statSync(standIn).size).toBe(header.length + WEIGHTS.length);
    expect(readFileSync(standIn).subarray(0, header.length).equals(header)).toBe(true);
    expect(hub.bytesSent).toBe(header.length + 2);
    expect(relative(hub.home, standIn)).toMatch(/^\.\./);

    const folder = await resolveSource(REPO);
    expect(readFileSync(join(folder, 'model.safetensors')).at(-1)).toBe(1);
    expect(await resolveSource(REPO, { need: 'headers' })).toBe(folder);
  });
});

describe('addresses', () => {
  test.each([
    ['org/name.v1:Q4_0', { repo: 'org/name.v1', tag: 'Q4_0' }],
    ['https://huggingface.co/org/name/?library=transformers#usage', {}],
    ['hf.co/org/name:Q4_0', { tag: 'Q4_0' }],
    ['https://huggingface.co/org/name/tree/v2/small', { revision: 'v2', path: 'small' }],
    ['https://huggingface.co/org/name/blob/main/config.json', {}],
    ['https://huggingface.co/org/name/blob/refs%2Fpr%2F1/a%20b.gguf', { revision: 'refs/pr/1', path: 'a b.gguf' }],
    ['https://huggingface.co/org/name/resolve/main/q/m.gguf?download=true', { path: 'q/m.gguf' }],
    ['https://huggingface.co/org/name?show_file_info=m.gguf', { path: 'm.gguf' }],
    ['https://huggingface.co/org/name.git', {}],
    ['https://huggingface.co/models/org/name/blame/v2/config.json', { revision: 'v2' }],
    ['hf://org/name:Q4_0', { tag: 'Q4_0' }],
    ['hf://org/name/blob/v2/m.gguf', { revision: 'v2', path: 'm.gguf' }],
    // These are as huggingface_hub's parse_hf_uri reads them.
    ['hf://org/name@main/m.gguf', { path: 'm.gguf' }],
    ['hf://models/org/name@v2', { revision: 'v2' }],
    ['hf://org/name@refs/pr/3/q/m.gguf', { revision: 'refs/pr/3', path: 'q/m.gguf' }],
    ['hf://org/name@feature%2Fx/small/', { revision: 'feature/x', path: 'small' }],
    ['hf://org/name/q/a@b.gguf', { path: 'q/a@b.gguf' }],
  ])('%s', (source, expected) => {
    expect(parseReference(source)).toEqual({ repo: REPO, revision: 'main', path: '', ...expected });
  });

  test('a URL of the hub in use leads to its folder and revision', async () => {
    const hub = await mockHub({});
    hub.publish(named('small/config.json', 'small/model.safetensors', 'large/model.safetensors'), 'v2');
    expect(basename(await resolveSource(new URL(`${hub.url}/${REPO}/tree/v2/small`)))).toBe('small');
    expect(hub.fetched()).toEqual(['small/config.json', 'small/model.safetensors']);
  });

  test('what is no model on the hub makes no request', async () => {
    const hub = await mockHub({});
    await expect(resolveSource('models/typo.gguf')).rejects.toEqual(failure('NOT_FOUND', /typo\.gguf does not exist/));
    await expect(resolveSource('ftp://127.0.0.1/m.gguf')).rejects.toEqual(failure('UNSUPPORTED', /not on the/));
    await expect(resolveSource('hf.co/datasets/a/b')).rejects.toEqual(
      failure('NOT_FOUND', /not the address of a model/),
    );
    await expect(resolveSource(`${REPO}/../../x.gguf`)).rejects.toEqual(failure('INVALID_ARGUMENT', /leaves/));
    await expect(resolveSource(REPO, { revision: '../x' })).rejects.toEqual(failure('INVALID_ARGUMENT', /revision/));
    expect(hub.requests).toEqual([]);
  });
});

test('a repository without a usable model says what it has', async () => {
  await mockHub(named('config.json', 'model.onnx'));
  await expect(resolveSource(REPO)).rejects.toEqual(failure('UNSUPPORTED', /model\.onnx/));
});

test('an unsupported architecture is refused before its weights are fetched', async () => {
  const config = JSON.stringify({ model_type: 'mamba' });
  const hub = await mockHub({
    'config.json': config,
    'model.safetensors.index.json': index('a.safetensors'),
    ...named('a.safetensors'),
  });
  await expect(loadModel(REPO)).rejects.toEqual(failure('UNSUPPORTED', /mamba/));
  expect(hub.fetched()).toEqual(['config.json', 'model.safetensors.index.json']);
});

test('a model whose transformer is in a folder of its own loads, and embeds as it does when flat', async () => {
  const flat = join(import.meta.dirname, '../fixtures/embeddings/bert');
  const staysOnTop = /^(\d_|modules|config_sentence)/;
  const files = {};
  for (const path of readdirSync(flat, { recursive: true }).filter((path) => path.includes('.'))) {
    files[staysOnTop.test(path) ? path.replace(sep, '/') : `0_Transformer/${path}`] = readFileSync(join(flat, path));
  }
  const [first, ...others] = JSON.parse(files['modules.json']);
  await mockHub({ ...files, 'modules.json': JSON.stringify([{ ...first, path: '0_Transformer' }, ...others]) });
  expect(await estimateMemory(REPO)).toEqual(await estimateMemory(flat));
  const models = await Promise.all([loadModel(REPO), loadModel(flat)]);
  const [nested, expected] = await Promise.all(models.map((model) => model.embed(['a cat'])));
  expect(nested).toEqual(expected);
  expect((await loadTokenizer(REPO)).encode('a cat')).toEqual(models[1].tokenizer.encode('a cat'));
  await Promise.all(models.map((model) => model.dispose()));
});

test('a shard cannot leave the cache', async () => {
  const outside = '../../../../outside.safetensors';
  const hub = await mockHub({ ...named('config.json', outside), 'model.safetensors.index.json': index(outside) });
  await expect(resolveSource(REPO)).rejects.toEqual(failure('NOT_FOUND', /outside\.safetensors/));
  expect(existsSync(join(hub.home, 'outside.safetensors'))).toBe(false);
});
