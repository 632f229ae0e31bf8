import { existsSync, mkdirSync, readdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test, vi } from 'vitest';
import { mockHub, REPO } from '../hub/mock-hub.js';
import { folderWith } from '../text/helpers.js';
import { tokenloom } from './helpers.js';

const GGUFS = { 'm-Q4_0.gguf': 'a'.repeat(3000), 'm-Q8_0.gguf': 'b'.repeat(5000) };
const listed = async () => JSON.parse((await tokenloom(['list', '--json'])).stdout);

test.each(['0', '1'])('list counts what pull fetched, and rm takes a file or all (no symlinks: %s)', async (off) => {
  const hub = await mockHub(GGUFS);
  vi.stubEnv('HF_HUB_DISABLE_SYMLINKS', off);
  expect(await tokenloom(['list'])).toEqual({ code: 0, stdout: '', stderr: expect.stringContaining('no models') });
  for (const tag of ['Q4_0', 'Q8_0']) await tokenloom(['pull', `${REPO}:${tag}`]);
  expect((await tokenloom(['list'])).stdout).toMatch(
    /\norg\/name +8\.00 kB +\d{4}-\d\d-\d\d +m-Q4_0.gguf m-Q8_0.gguf\n$/,
  );

  expect((await tokenloom(['rm', `${REPO}:q8_0`])).stdout).toBe('removed org/name:q8_0 (5.00 kB)\n');
  expect(await listed()).toMatchObject([{ name: REPO, bytes: 3000, gguf: ['m-Q4_0.gguf'] }]);
  expect((await tokenloom(['rm', 'https://huggingface.co/Org/Name'])).stdout).toBe('removed org/name (3.00 kB)\n');
  expect(readdirSync(join(hub.home, 'hub'), { recursive: true })).toEqual(['.locks']);
});

test('rm removes nothing if one name is wrong, and never a folder of your own', async () => {
  await mockHub(GGUFS);
  await tokenloom(['pull', `${REPO}:Q4_0`]);
  const own = folderWith({ 'config.json': {} });
  for (const [name, message] of [
    ['org/other', /not a downloaded model; `tokenloom list`/],
    [`${REPO}:Q8_0`, /no GGUF model for 'Q8_0'/],
    [own, /leaves your own files alone/],
    ['..', /not a downloaded model/],
  ]) {
    expect(await tokenloom(['rm', REPO, name])).toEqual({
      code: 1,
      stdout: '',
      stderr: expect.stringMatching(message),
    });
  }
  expect([await listed(), readdirSync(own)]).toMatchObject([[{ bytes: 3000 }], ['config.json']]);
});

test.skipIf(process.platform === 'win32')('a file that huggingface_hub shares goes with its last user', async () => {
  const cache = join((await mockHub({})).home, 'hub');
  const hash = 'ab'.repeat(32);
  const shared = join(cache, 'blobs/ab', hash);
  const links = ['one', 'two'].map((name) => `models--org--${name}/blobs/etag`);
  mkdirSync(join(shared, '..'), { recursive: true });
  writeFileSync(shared, 'x'.repeat(700));
  writeFileSync(`${shared}.refs`, `${links.join('\n')}\n`);
  for (const link of links) {
    mkdirSync(join(cache, link, '..'), { recursive: true });
    symlinkSync(`../../blobs/ab/${hash}`, join(cache, link));
  }
  await tokenloom(['rm', 'org/one']);
  expect(await listed()).toMatchObject([{ name: 'org/two', bytes: 700 }]);
  await tokenloom(['rm', 'org/two']);
  expect(existsSync(shared)).toBe(false);
});

test.skipIf(process.platform === 'win32')("escape sequences in a file's name are spelled out", async () => {
  await mockHub({ 'm\x1b]0;x\x07\x9b2J\n\u202e.gguf': 'a'.repeat(3000) });
  for (const args of [['pull', REPO], ['list'], ['list', '--json'], ['run', REPO, 'a'], ['rm', `${REPO}:Q9`]]) {
    const { stdout, stderr } = await tokenloom(args);
    expect(stdout + stderr).toMatch(/m(\\u001b)?]0;x/);
    expect(stdout + stderr).not.toMatch(/(?!\n)\p{Cc}/u);
  }
});
