import { once } from 'node:events';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { loadModel } from 'tokenloom';
import { afterAll, describe, expect, test, vi } from 'vitest';
import { writeTinyModel } from '../../scripts/tiny-model.mjs';
import { mockHub, REPO } from '../hub/mock-hub.js';
import { folderWith } from '../text/helpers.js';
import { start, tokenloom } from './helpers.js';

const folder = await writeTinyModel(folderWith(), { says: ['Hello', ' there'], contextLength: 200_000 });
const model = await loadModel(folder, { threads: 1 });
afterAll(() => model.dispose());
const MODEL = [folder, '--threads', '1'];
const promptSizes = (stderr) => Array.from(stderr.matchAll(/prompt of (\d+)/g), ([, size]) => Number(size));
const chatSize = (...contents) => {
  const roles = ['user', 'assistant'];
  const turns = contents.map((content, index) => ({ role: roles[index % 2], content }));
  return model.tokenizer.encodeChat([{ role: 'system', content: 'S' }, ...turns]).length;
};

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

describe('chat', () => {
  test('remembers the conversation until /clear, and leaves at /exit', async () => {
    const { code, stdout, stderr } = await tokenloom(
      ['chat', ...MODEL, '--system', 'S'],
      'A\n\nB\\\nC\n/clear\nD\n/exit\nE\n',
    );
    expect({ code, stdout }).toEqual({ code: 0, stdout: 'Hello there\n'.repeat(3) });
    expect(promptSizes(stderr)).toEqual([chatSize('A'), chatSize('A', 'Hello there', 'B\nC'), chatSize('D')]);
  });

  test('forgets the oldest turns when the context is full', async () => {
    const { code, stderr } = await tokenloom(
      ['chat', ...MODEL, '--system', 'S', '--context-length', '96'],
      'A\nB\nC\n',
    );
    expect({ code, last: promptSizes(stderr)[2] }).toEqual({ code: 0, last: chatSize('B', 'Hello there', 'C') });
    expect(stderr).toContain('forgotten');
  });

  test('stops the answer at Ctrl-C, and goes on', async () => {
    const { child, output, ended } = start(['chat', ...MODEL, '--ignore-eos']);
    for (const [turn, line] of ['A\n', '/clear\nB\n'].entries()) {
      const answers = () => output.stdout.split('Hello there').length - 1;
      const before = answers();
      child.stdin.write(line);
      await vi.waitFor(() => expect(answers()).toBeGreaterThan(before), 60_000);
      child.kill('SIGINT');
      await vi.waitFor(() => expect(output.stderr).toBe('stopped\n'.repeat(turn + 1)), 60_000);
    }
    child.stdin.end();
    expect((await ended).code).toBe(0);
  });
});

test('inspect and pull take a hub id, and the model then runs offline', async () => {
  const hub = await mockHub(
    Object.fromEntries(readdirSync(folder).map((name) => [name, readFileSync(join(folder, name))])),
  );
  const inspected = await tokenloom(['inspect', REPO, '--tensors']);
  expect(inspected.stdout).toMatch(new RegExp(`parameters +${model.info.parameters.toLocaleString('en-US')}\n`));
  expect(inspected.stdout).toMatch(
    /F32 +12 +100\.0%.*--quantize int4.*--kv-type f16 +256 B.*lm_head\.weight +F32 +261 x 64/s,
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
