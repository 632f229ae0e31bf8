import { execFile } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { loadModel } from 'tokenloom';
import { describe, expect, test, vi } from 'vitest';
import { tokenloom } from '../cli/helpers.js';
import { mockHub, REPO } from '../hub/mock-hub.js';
import { checkpoint, failure, fixture, folderWith, ids, logitsOf, tiny, watchWarnings, withModel } from './helpers.js';

const tokens = ids.slice(0, 8);
const family = (name) => fixture(`../families/${name}`);
const cached = (folder) => fs.readdirSync(folder).flatMap((name) => (name.endsWith('.lock') ? [] : join(folder, name)));
/** Differs once the file has been written again. */
const identity = (file) => `${fs.statSync(file).ino} ${fs.statSync(file).mtimeMs}`;
const isWindows = process.platform === 'win32';

const flipAt = (share) => (bytes) => {
  bytes[Math.floor(share * (bytes.length - 1))] ^= 1;
};

async function warmed(source = checkpoint('llama')) {
  const options = { weightCache: folderWith() };
  const logits = await logitsOf(source, options, tokens);
  const [file] = cached(options.weightCache);
  fs.chmodSync(file, 0o600);
  return { source, options, logits, file };
}

/** Changes a file's bytes in place, and leaves its date. */
function edit(file, change) {
  const [bytes, { atime, mtime }] = [fs.readFileSync(file), fs.statSync(file)];
  fs.writeFileSync(file, change(bytes) ?? bytes);
  fs.utimesSync(file, atime, mtime);
}

test.each([
  [tiny('llama')],
  [tiny('llama'), 'int4'],
  [tiny('gpt2'), 'int8'],
  [tiny('formats/sharded-pytorch')],
  [tiny('formats/split-00001-of-00003.gguf')],
  [family('gemma4-e2b/model.gguf')],
  [family('gpt_oss-mxfp4/model.gguf')],
  [family('qwen3_5_moe/model.gguf'), 'int8'],
])('model %# gives the same bits without a cache, from a new one and from an old one', async (source, quantize) => {
  const [warnings, weightCache] = [watchWarnings(), join(folderWith(), 'made/here')];
  const expected = await logitsOf(source, { quantize }, tokens);
  expect(await logitsOf(source, { quantize, weightCache }, tokens)).toEqual(expected);
  const written = cached(weightCache).map(identity);
  expect(await logitsOf(source, { quantize, weightCache }, tokens)).toEqual(expected);
  expect([written.length, cached(weightCache).map(identity), warnings]).toEqual([1, written, []]);
});

test('an encoder and a draft use it too', async () => {
  const embed = (options) => withModel(fixture('../retrieval/bert'), options, (model) => model.embed(['a cat']));
  const generate = (options) =>
    withModel(tiny('llama'), options, async (model) => (await model.generate(tokens, { maxNewTokens: 8 })).tokens);
  const weightCache = folderWith();
  for (const _ of ['cold', 'warm']) {
    expect(await embed({ weightCache })).toEqual(await embed({}));
    expect(await generate({ weightCache, draft: { quantize: 'int8' } })).toEqual(await generate({}));
  }
  expect(cached(weightCache).length).toBe(3);
});

describe('it is rebuilt', () => {
  test.each([
    ['is empty', () => Buffer.alloc(0)],
    ['is cut off', (bytes) => bytes.subarray(0, -1)],
    ['has grown', (bytes) => Buffer.concat([bytes, bytes])],
    ['is of another version', (bytes) => bytes.fill(9, 8, 9)],
    ['ends in zeros', (bytes) => bytes.fill(0, bytes.length >> 1)],
    ...[0.004, 0.3, 0.6, 1].map((share) => [`has one wrong bit at ${share} of its length`, flipAt(share)]),
  ])('if it %s', async (_, change) => {
    const { source, options, logits, file } = await warmed();
    const whole = fs.readFileSync(file);
    edit(file, change);
    expect(await logitsOf(source, options, tokens)).toEqual(logits);
    expect(fs.readFileSync(file).equals(whole)).toBe(true);
  });

  test.each([
    ['one weight', 'model.safetensors', 1, flipAt(0.5)],
    ['all weights, under the same size and date', 'model.safetensors', 0, (bytes) => bytes.fill(60, bytes.length >> 1)],
    ['the config', 'config.json', 0, (bytes) => `{"rope_theta": 7,${bytes.subarray(1)}`],
  ])('after a change of %s', async (_, name, seconds, change) => {
    const source = checkpoint('llama');
    fs.utimesSync(join(source, name), 1000, 1000);
    const { options, file } = await warmed(source);
    const before = identity(file);
    edit(join(source, name), change);
    fs.utimesSync(join(source, name), 1000, 1000 + seconds);
    expect(await logitsOf(source, options, tokens)).toEqual(await logitsOf(source, {}, tokens));
    expect(cached(options.weightCache).map(identity)).toEqual([expect.not.stringContaining(before)]);
  });
});

test('four processes that start together leave one file, and clear what a killed one left', async () => {
  const { source, options, logits, file } = await warmed();
  fs.renameSync(file, `${file}.00.partial`);
  const program = `
    const model = await (await import('tokenloom')).loadModel(...JSON.parse(process.argv[1]));
    console.log((await model.forward(${JSON.stringify(tokens)})).data.join());`;
  const args = ['--input-type=module', '-e', program, JSON.stringify([source, { ...options, kvType: 'f32' }])];
  for (const { stdout, stderr } of await Promise.all(
    [1, 2, 3, 4].map(() => promisify(execFile)(process.execPath, args)),
  )) {
    expect([stdout.trim(), stderr]).toEqual([logits.join(), '']);
  }
  expect(cached(options.weightCache)).toEqual([file]);
});

describe.skipIf(isWindows)('a model in use', () => {
  const afterChange = async (change) => {
    const { source, options, logits, file } = await warmed();
    const run = (model) => {
      change(file);
      return model.forward(tokens).then(({ data }) => data);
    };
    return [await withModel(source, options, run).catch((error) => error), logits];
  };

  test.each([
    ['removed', (file) => fs.rmSync(file)],
    ['replaced', (file) => fs.renameSync(join(folderWith({ other: 'x' }), 'other'), file)],
    ['touched', (file) => fs.utimesSync(file, 5, 5)],
  ])('goes on if its file is %s', async (_, change) => {
    const [outcome, logits] = await afterChange(change);
    expect(outcome).toEqual(logits);
  });

  test.each([
    ['emptied', (file) => fs.truncateSync(file)],
    ['cut by a byte', (file) => fs.truncateSync(file, fs.statSync(file).size - 1)],
    ['overwritten', (file) => edit(file, (bytes) => bytes.fill(1, 2000)) ?? fs.utimesSync(file, 5, 5)],
  ])('fails, in a process that lives on, if its file is %s', async (_, change) => {
    expect((await afterChange(change))[0]).toEqual(failure('CORRUPT_FILE', /weight cache .* changed while in use/));
  });
});

test('a folder that cannot be written gets a warning, and a wrong value an error', async () => {
  const [warnings, weightCache] = [watchWarnings(), join(folderWith({ file: 'x' }), 'file')];
  expect(await logitsOf(tiny('llama'), { weightCache }, tokens)).toEqual(await logitsOf(tiny('llama'), {}, tokens));
  expect(warnings).toEqual([expect.stringMatching(/weightCache is not used: cannot write .*file/)]);
  for (const value of ['', 1, 'a\0']) {
    await expect(loadModel(tiny('llama'), { weightCache: value })).rejects.toEqual(
      failure('INVALID_ARGUMENT', /weightCache/),
    );
  }
});

test('list counts it and rm removes it, for a hub model and for a file of your own', async () => {
  const own = tiny('gguf/llama.gguf');
  const hub = await mockHub({ 'm-Q8_0.gguf': fs.readFileSync(own) });
  vi.stubEnv('HF_ASSETS_CACHE', '');
  for (const source of [REPO, own]) await logitsOf(source, { weightCache: true }, tokens);
  const folder = join(hub.home, 'assets/tokenloom/weights');
  const sizes = cached(folder).map((file) => fs.statSync(file).size);
  const listed = JSON.parse((await tokenloom(['list', '--json'])).stdout);
  expect(listed).toMatchObject([
    { name: REPO, bytes: fs.statSync(own).size },
    { name: own, bytes: 0 },
  ]);
  expect(listed.map(({ packedBytes }) => packedBytes).sort()).toEqual(sizes.sort());
  expect((await tokenloom(['list'])).stdout).toMatch(/^model +size +packed +downloaded\norg\/name +\S+ kB +\S+ kB /);
  expect((await tokenloom(['rm', `${REPO}:Q8_0`, own])).stdout).toMatch(/\nremoved the packed weights of .*llama.gguf/);
  expect([fs.readdirSync(folder), fs.existsSync(own)]).toEqual([[], true]);

  const [other, model] = [folderWith(), fixture('../releases/0.1.0/hub/models--org--chat/snapshots')];
  const source = join(model, fs.readdirSync(model)[0]);
  expect((await tokenloom(['run', source, 'Hi', '-n', '1', '--weight-cache', other])).code).toBe(0);
  expect((await tokenloom(['list', '--weight-cache', other])).stdout).toContain(source);
  await tokenloom(['rm', source, '--weight-cache', other]);
  expect(fs.readdirSync(other)).toEqual([]);
});
