import { spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { loadModel } from 'tokenloom';
import { describe, expect, test, vi } from 'vitest';
import { scriptedFolder } from '../engine/scripted-model.js';
import { mockHub, REPO } from '../hub/mock-hub.js';
import { folderWith } from '../text/helpers.js';
import { chatSize, folder, MODEL, model, promptSizes } from './greeter.js';
import { MAIN, start, tokenloom } from './helpers.js';

describe('run', () => {
  test('writes the text to stdout, and the speed to stderr', async () => {
    const { code, stdout, stderr } = await tokenloom(['run', ...MODEL, 'Say\n']);
    expect({ code, stdout }).toEqual({ code: 0, stdout: 'Hello there\n' });
    expect(stderr).toMatch(/^2 tokens, [\d.]+ tokens\/s/);
  });

  test("gives the library's completion for a prompt piped in as UTF-16", async () => {
    const flags = ['--json', '-n', '12', '--temperature', '1.5', '--seed', '3'];
    const { stdout } = await tokenloom(['run', ...MODEL, ...flags], Buffer.from('\ufeffCafé\r\n', 'utf16le'));
    const { text, tokens, usage } = await model.generate('Café', { maxNewTokens: 12, temperature: 1.5, seed: 3 });
    expect(JSON.parse(stdout)).toMatchObject({ text, tokens, usage: { promptTokens: usage.promptTokens } });
  });

  test('answers a file as a message under --system', async () => {
    const file = join(folderWith({ 'prompt.txt': 'Hi\n' }), 'prompt.txt');
    const { stdout, stderr } = await tokenloom(['run', ...MODEL, '--file', file, '--system', 'S']);
    expect([stdout, promptSizes(stderr)]).toEqual(['Hello there\n', [chatSize('Hi')]]);
  });

  test('says why an instruct model gave no answer', async () => {
    const silent = scriptedFolder([2]);
    for (const flags of [[], ['--json']]) {
      expect((await tokenloom(['run', silent, 'Say', ...flags])).stderr).toMatch(/answer is empty.*--chat/);
    }
    expect((await tokenloom(['run', silent, 'Say', '--chat'])).stderr).not.toMatch(/empty/);
  });

  test('says that it ignores piped input, and does not wait for its end', async () => {
    const { child, ended } = start(['run', ...MODEL, 'Say\n', '--max-tokens', '1']);
    child.stdin.write('notes');
    const { code, stdout, stderr } = await ended;
    expect({ code, stdout }).toEqual({ code: 0, stdout: 'Hello\n' });
    if (process.platform === 'linux') expect(stderr).toContain('piped input is ignored');
  });

  test.skipIf(process.platform === 'win32')("leaves a script's own input unread", () => {
    const script = 'echo kept | { "$@"; cat; }';
    const { stdout, stderr } = spawnSync('sh', ['-c', script, 'sh', process.execPath, MAIN, 'run', ...MODEL, 'Say\n']);
    expect(String(stdout)).toBe('Hello there\nkept\n');
    expect(String(stderr)).toContain('piped input is ignored');
  });

  test('answers the conversation in --messages', async () => {
    const messages = ['A', 'B', 'C'].map((content, index) => ({ role: index === 1 ? 'assistant' : 'user', content }));
    const { stderr } = await tokenloom(['run', ...MODEL, '--system', 'S', '--messages', JSON.stringify({ messages })]);
    expect(promptSizes(stderr)).toEqual([chatSize('A', 'B', 'C')]);
  });

  test.each([
    ['Ctrl-C', (child) => child.kill('SIGINT'), 130],
    ['a reader that leaves', (child) => child.stdout.destroy(), 0],
  ])('stops for %s', async (_, stop, code) => {
    const { child, ended } = start(['run', ...MODEL, 'a', '--ignore-eos']);
    await once(child.stdout, 'data');
    stop(child);
    expect(await ended).toMatchObject({ code, stderr: expect.not.stringMatching(/error/i) });
  });
});

test('inspect and pull take a hub id, and the model then runs offline', async () => {
  const hub = await mockHub(
    Object.fromEntries(readdirSync(folder).map((name) => [name, readFileSync(join(folder, name))])),
  );
  const inspected = await tokenloom(['inspect', REPO, '--tensors']);
  expect(inspected.stdout).toMatch(new RegExp(`parameters +${model.info.parameters.toLocaleString('en-US')}\n`));
  expect(inspected.stdout).toMatch(
    /F32 +21 +100\.0%.*--quantize int4.*--kv-type f16 +512 B.*lm_head\.weight +F32 +261 x 64/s,
  );
  expect(hub.bytesSent).toBeLessThan(model.info.weightBytes / 4);

  const pulled = await tokenloom(['pull', REPO]);
  expect(pulled).toEqual({
    code: 0,
    stdout: `${join(hub.home, 'hub/models--org--name/snapshots', hub.commit)}\n`,
    stderr: expect.stringMatching(/^downloading model\.safetensors \(\d+ kB\)\n$/),
  });
  vi.stubEnv('HF_HUB_OFFLINE', '1');
  expect((await tokenloom(['run', REPO, '--chat', 'Hi'])).stdout).toBe('Hello there\n');
});

test("show gives a model's capabilities, and its sampling defaults", async () => {
  const files = { 'generation_config.json': { do_sample: true, temperature: 0.6, top_k: 20 } };
  expect((await tokenloom(['show', scriptedFolder([2], files)])).stdout).toMatch(
    /capabilities +completion, chat\nsampling +do-sample true, temperature 0.6, top-k 20\n/,
  );
  expect((await tokenloom(['show', folder])).stdout).toMatch(
    /capabilities +completion, chat, tools\nsampling +greedy\n/,
  );
});

test("embed prints the library's vectors, for arguments and for each line of a pipe", async () => {
  const bert = join(import.meta.dirname, '../fixtures/embeddings/bert');
  const embedder = await loadModel(bert, { threads: 1 });
  const texts = ['a loom', '', 'a café'];
  const expected = await embedder.embed(texts).finally(() => embedder.dispose());
  const lines = Buffer.from(`\ufeff${texts.join('\r\n')}\r\n`, 'utf16le');
  for (const { stdout } of [await tokenloom(['embed', bert, ...texts]), await tokenloom(['embed', bert], lines)]) {
    expect(stdout.match(/.+/g).map((line) => Float32Array.from(JSON.parse(line)))).toEqual(expected);
  }
});

test('embed takes a prompt and a length, and may refuse a long text', async () => {
  const gguf = join(import.meta.dirname, '../fixtures/retrieval/embeddinggemma/model.gguf');
  await using embedder = await loadModel(gguf, { threads: 1 });
  const { stdout } = await tokenloom(['embed', gguf, 'a loom', '--prompt-name', 'query', '--dimensions', '4']);
  const expected = await embedder.embed(['a loom'], { prompt: 'task: search result | query: ', dimensions: 4 });
  expect([Float32Array.from(JSON.parse(stdout))]).toEqual(expected);
  const { stderr } = await tokenloom(['embed', gguf, 'a loom '.repeat(200), '--no-truncate']);
  expect(stderr).toMatch(/longer than the 160 tokens/);
});

test('the help of every command has examples', async () => {
  const { stdout } = await tokenloom(['--help']);
  const names = Array.from(stdout.matchAll(/^ {2}(\w+)\S* \[options]/gm), ([, name]) => name);
  expect(names).toEqual(expect.arrayContaining(['chat', 'run', 'embed', 'list', 'show']));
  for (const name of names) {
    expect((await tokenloom([name, '--help'])).stdout).toMatch(new RegExp(`Examples:\n.*tokenloom ${name}`));
  }
});

test('bench reports the machine, and the spread of each measurement', async () => {
  const sizes = ['--context-length', '32', '--new-tokens', '4', '--rounds', '2'];
  const report = JSON.parse((await tokenloom(['bench', ...MODEL, ...sizes, '--json'])).stdout);
  expect(report).toMatchObject({ kernel: model.info.kernel, threads: 1, promptTokens: 31, newTokens: 4, streams: 8 });
  expect(Object.keys(report.tokensPerSecond)).toEqual(['prompt', 'decode', 'streams']);
  for (const { median, min, max } of Object.values(report.tokensPerSecond)) expect(median).toBe((min + max) / 2);
});

test.each([
  [0, ['--help'], /^$/],
  [2, [], /Usage/],
  [2, ['run', folder, 'a', '--top-q', '1'], /unknown option/],
  [2, ['run', folder, 'a', '--temperature', '0,7'], /must be a number/],
  [2, ['run', 'missing', 'a', '--top-p', '7'], /topP/],
  [2, ['run', folder], /prompt is empty/],
  [1, ['run', './missing', 'a'], /^error: .*missing does not exist\n$/],
  [1, ['run', folder, 'too long', '--context-length', '4'], /9.* 4/],
])('the exit code is %i in case %#', async (code, args, message) => {
  expect(await tokenloom(args)).toMatchObject({ code, stderr: expect.stringMatching(message) });
});
