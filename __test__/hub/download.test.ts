import { execFile, spawnSync } from 'node:child_process';
import {
  existsSync,
  lstatSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  readlinkSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { hostname } from 'node:os';
import { dirname, join } from 'node:path';
import { promisify } from 'node:util';
import { describe, expect, test, vi } from 'vitest';
import { resolveSource } from '../../dist/src/load/source.js';
import { failure } from '../text/helpers.js';
import { etagOf, mockHub, REPO } from './mock-hub.js';

const WEIGHTS = Buffer.from(Array.from({ length: 300_000 }, (_, index) => index % 251));
const HASH = etagOf('model.safetensors', WEIGHTS);
const FILES = { 'config.json': '{}', 'model.safetensors': WEIGHTS };

const inCache = (hub, ...path) => join(hub.home, 'hub/models--org--name', ...path);
const weightRanges = (hub) => hub.requests.filter(({ host }) => host === 'storage').map(({ headers }) => headers.range);
const expectWeights = (folder) => expect(readFileSync(join(folder, 'model.safetensors')).equals(WEIGHTS)).toBe(true);

function plant(path, content) {
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(path, content);
}

/** Answers the next requests for the weights with these functions, one each. */
function answerWeights(hub, ...answers) {
  hub.fault = ({ host }, response) => host === 'storage' && answers.length > 0 && (answers.shift()(response) ?? true);
}

const startSending = (response, then) =>
  response.writeHead(200, { 'content-length': WEIGHTS.length }).write(WEIGHTS.subarray(0, 1000), then) || true;

describe('the cache', () => {
  test("has huggingface_hub's layout", async () => {
    const hub = await mockHub(FILES);
    const folder = await resolveSource(REPO);
    expect(folder).toBe(inCache(hub, 'snapshots', hub.commit));
    expect(readFileSync(inCache(hub, 'refs/main'), 'utf8')).toBe(hub.commit);
    expect(readdirSync(inCache(hub, 'blobs')).sort()).toEqual([HASH, etagOf('', '{}')].sort());
    expect(readlinkSync(join(folder, 'model.safetensors'))).toBe(join('../../blobs', HASH));
  });

  test('serves a model with no request, until it is refreshed', async () => {
    const hub = await mockHub(FILES);
    const folder = await resolveSource(REPO);
    const commit = hub.publish({ ...FILES, 'config.json': '{"new":1}' });
    hub.requests.length = 0;
    expect(await resolveSource(REPO)).toBe(folder);
    expect(hub.requests).toEqual([]);

    expect(await resolveSource(REPO, { refresh: true })).toBe(inCache(hub, 'snapshots', commit));
    expect(hub.fetched()).toEqual(['config.json']);
    expect(await resolveSource(REPO, { revision: hub.commit })).toBe(folder);
  });

  test('keeps the old model when an update fails', async () => {
    const hub = await mockHub(FILES);
    const folder = await resolveSource(REPO);
    hub.publish({ ...FILES, 'model.safetensors': 'new' });
    answerWeights(hub, (response) => response.writeHead(400).end());
    await expect(resolveSource(REPO, { refresh: true })).rejects.toEqual(failure('DOWNLOAD_FAILED', /400/));
    expect(await resolveSource(REPO)).toBe(folder);
  });

  test('that another client filled is used offline, and completed online', async () => {
    const hub = await mockHub({ ...FILES, 'chat_template.jinja': 'x' });
    plant(inCache(hub, 'refs/main'), hub.commit);
    for (const [path, content] of Object.entries(FILES)) plant(inCache(hub, 'snapshots', hub.commit, path), content);
    hub.fault = (_, response) => response.destroy();
    expectWeights(await resolveSource(REPO));
    hub.fault = undefined;
    await resolveSource(REPO);
    expect(hub.fetched()).toEqual(['chat_template.jinja']);
  });

  test('is all there is under HF_HUB_OFFLINE', async () => {
    const hub = await mockHub(FILES);
    vi.stubEnv('HF_HUB_OFFLINE', 'true');
    await expect(resolveSource(REPO)).rejects.toEqual(failure('NOT_FOUND', /HF_HUB_OFFLINE/));
    expect(hub.requests).toEqual([]);
  });

  test('gets back a blob that was deleted or cut', async () => {
    const hub = await mockHub(FILES);
    await resolveSource(REPO);
    for (const damage of [rmSync, (path) => writeFileSync(path, 'cut')]) {
      damage(inCache(hub, 'blobs', HASH));
      expectWeights(await resolveSource(REPO));
    }
  });

  test('follows HF_HUB_CACHE, and does without symlinks', async () => {
    const hub = await mockHub(FILES);
    vi.stubEnv('HF_HUB_CACHE', join(hub.home, 'elsewhere')).stubEnv('HF_HUB_DISABLE_SYMLINKS', '1');
    const folder = await resolveSource(REPO);
    expect(folder).toBe(join(hub.home, 'elsewhere/models--org--name/snapshots', hub.commit));
    expect(lstatSync(join(folder, 'model.safetensors')).isFile()).toBe(true);
    expectWeights(folder);
  });

  test('links to a blob that huggingface_hub shares between repositories', async () => {
    const hub = await mockHub(FILES);
    vi.stubEnv('HF_HUB_DISABLE_SYMLINKS', '1');
    plant(join(hub.home, 'hub/blobs/ab/shared'), WEIGHTS);
    mkdirSync(inCache(hub, 'blobs'), { recursive: true });
    symlinkSync('../../blobs/ab/shared', inCache(hub, 'blobs', HASH));
    expectWeights(await resolveSource(REPO));
    expect(hub.fetched()).toEqual(['config.json']);
  });

  test('falls back to plain files where making a symlink fails', async () => {
    await mockHub(FILES);
    const symlink = vi.spyOn(require('node:fs/promises'), 'symlink').mockRejectedValue(new Error('EPERM'));
    const folder = await resolveSource(REPO).finally(() => symlink.mockRestore());
    expect(lstatSync(join(folder, 'model.safetensors')).isFile()).toBe(true);
    expectWeights(folder);
  });

  test('that cannot be written is named', async () => {
    const hub = await mockHub(FILES);
    plant(join(hub.home, 'hub'), 'a file');
    await expect(resolveSource(REPO)).rejects.toEqual(failure('DOWNLOAD_FAILED', /cannot save.*HF_HOME/));
  });
});

describe('a download', () => {
  test('reports its progress up to the total', async () => {
    await mockHub(FILES);
    const events = [];
    await resolveSource(REPO, { onProgress: (event) => events.push(event) });
    const loaded = events.filter(({ file }) => file === 'model.safetensors').map((event) => event.loaded);
    expect(loaded).toEqual(loaded.toSorted((a, b) => a - b));
    expect(loaded.length).toBeGreaterThan(2);
    expect(events.at(-1)).toEqual({ phase: 'download', file: 'model.safetensors', loaded: 300_000, total: 300_000 });
  });

  test('is retried when the server is busy, and resumed when it falls silent or hangs up', async () => {
    const hub = await mockHub(FILES);
    vi.stubEnv('HF_HUB_DOWNLOAD_TIMEOUT', '1');
    answerWeights(
      hub,
      (response) => response.writeHead(503).end(),
      startSending,
      (response) => response.destroy(),
    );
    expectWeights(await resolveSource(REPO));
    expect(weightRanges(hub)).toEqual([undefined, undefined, 'bytes=1000-', 'bytes=1000-']);
  });

  test('that is aborted leaves no model behind, and the next one resumes it', async () => {
    const hub = await mockHub(FILES);
    answerWeights(hub, startSending);
    const controller = new AbortController();
    const onProgress = ({ loaded }) => loaded === 1000 && controller.abort('enough');
    await expect(resolveSource(REPO, { signal: controller.signal, onProgress })).rejects.toBe('enough');
    expect(existsSync(inCache(hub, 'blobs', HASH))).toBe(false);
    expect(readdirSync(inCache(hub, 'snapshots', hub.commit))).toEqual(['config.json']);
    expectWeights(await resolveSource(REPO));
    expect(weightRanges(hub)).toEqual([undefined, 'bytes=1000-']);
  });

  test('resumes after a process that died, from a server that ignores ranges', async () => {
    const hub = await mockHub(FILES);
    const { pid } = spawnSync(process.execPath, ['--version']);
    plant(join(hub.home, 'hub/.locks/models--org--name', `${HASH}.tokenloom`), `${pid} ${hostname()}`);
    plant(inCache(hub, 'blobs', `${HASH}.incomplete`), WEIGHTS.subarray(0, 100_000));
    answerWeights(hub, (response) => response.end(WEIGHTS));
    expectWeights(await resolveSource(REPO));
    expect(weightRanges(hub)).toEqual(['bytes=100000-']);
  });

  test('starts over if what it resumed was wrong', async () => {
    const hub = await mockHub(FILES);
    plant(inCache(hub, 'blobs', `${HASH}.incomplete`), 'wrong');
    expectWeights(await resolveSource(REPO));
    expect(weightRanges(hub)).toEqual(['bytes=5-', undefined]);
  });

  test('never keeps wrong bytes', async () => {
    const hub = await mockHub(FILES);
    hub.fault = ({ host }, response) => host === 'storage' && response.end(Buffer.alloc(WEIGHTS.length));
    await expect(resolveSource(REPO)).rejects.toEqual(failure('DOWNLOAD_FAILED', /SHA-256/));
    expect(readdirSync(inCache(hub, 'blobs'))).toEqual([etagOf('', '{}')]);
  });

  test.each([
    { hasTrees: true, gitHash: 'sha1' },
    { hasTrees: true, gitHash: 'sha256' },
    { hasTrees: false, gitHash: 'sha1' },
    { hasTrees: false, gitHash: 'sha256' },
  ])('checks a small file against its Git hash, on a hub with %j', async (kind) => {
    const hub = await mockHub({ ...FILES, 'config.json': '{"n":1}' }, kind);
    let toDamage = 3;
    hub.fault = ({ method, file }, response) =>
      method === 'GET' && file === 'config.json' && toDamage-- > 0 && response.end('{"n":7}');
    await expect(resolveSource(REPO)).rejects.toEqual(failure('DOWNLOAD_FAILED', /config\.json arrived damaged/));
    expect(readdirSync(inCache(hub, 'blobs'))).toEqual([]);
    const folder = await resolveSource(REPO);
    expect(readFileSync(join(folder, 'config.json'), 'utf8')).toBe('{"n":1}');
    hub.requests.length = 0;
    expect(await resolveSource(REPO, { revision: hub.commit })).toBe(folder);
    expect(hub.requests).toEqual([]);
  });

  test('happens once when several calls and processes want it', async () => {
    const hub = await mockHub(FILES);
    const source = join(import.meta.dirname, '../../dist/src/load/source.js');
    const script = `require(${JSON.stringify(source)}).resolveSource('${REPO}').then(console.log)`;
    const inChild = async () => (await promisify(execFile)(process.execPath, ['-e', script])).stdout.trim();
    // The weights are held back until all four have seen the listing.
    const allAsked = () => expect(hub.requests.filter(({ kind }) => kind === 'tree')).toHaveLength(4);
    answerWeights(hub, (response) => vi.waitFor(allAsked, 60_000).then(() => response.end(WEIGHTS)));
    const folders = await Promise.all([resolveSource(REPO), resolveSource(REPO), inChild(), inChild()]);
    for (const folder of folders) expectWeights(folder);
    expect(hub.fetched()).toEqual(Object.keys(FILES));
  });
});

describe('the token', () => {
  test.each([
    ['HF_TOKEN', () => vi.stubEnv('HF_TOKEN', 'hf_test')],
    ['the file of `hf auth login`', (hub) => plant(join(hub.home, 'token'), '\ufeffhf_test\r\n')],
  ])('from %s goes to the hub, and does not follow a redirect to another host', async (_, logIn) => {
    const hub = await mockHub(FILES);
    logIn(hub);
    await resolveSource(REPO);
    const sent = new Set(hub.requests.map(({ host, headers }) => `${host}: ${headers.authorization}`));
    expect(sent).toEqual(new Set(['hub: Bearer hf_test', 'storage: undefined']));
  });

  test('stays out of error messages', async () => {
    await mockHub(FILES);
    vi.stubEnv('HF_TOKEN', 'hf_test\nmore');
    await expect(resolveSource(REPO)).rejects.toEqual(failure('INVALID_ARGUMENT', /^HF_TOKEN holds [a-z ]+$/));
  });
});

describe('a failure says what to do', () => {
  test('for a missing repository or revision', async () => {
    await mockHub(FILES);
    await expect(resolveSource('org/typo')).rejects.toEqual(failure('NOT_FOUND', /org\/typo.*spelling.*HF_TOKEN/));
    await expect(resolveSource(REPO, { revision: 'v9' })).rejects.toEqual(failure('NOT_FOUND', /no revision v9/));
  });

  test.each([
    ['a gated repository', 'resolve', [401, { 'x-error-code': 'GatedRepo' }], /gated.*accept its terms at .*HF_TOKEN/],
    ['a login page', 'revision', [200], /proxy or a login page/],
    ['a rate limit', 'tree', [429, { 'retry-after': 300 }], /too many requests/],
    ['a server that stays down', 'revision', [502], /answered 502/],
    ['a loop of redirects', 'revision', [302, { location: '/api/models/org/name/revision/main' }], /redirects/],
  ])('for %s', async (_, failing, head, message) => {
    const hub = await mockHub(FILES);
    hub.fault = ({ kind }, response) => kind === failing && response.writeHead(...head).end('<html>');
    await expect(resolveSource(REPO)).rejects.toEqual(failure('DOWNLOAD_FAILED', message));
  });
});
