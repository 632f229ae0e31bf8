import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { resolveSource } from '../../dist/src/load/source.js';
import { failure } from '../text/helpers.js';
import { etagOf, mockHub, REPO } from './mock-hub.js';

const SHARDED = {
  'config.json': '{}',
  'model.safetensors.index.json': JSON.stringify({ weight_map: { a: 'a.safetensors', b: 'b.safetensors' } }),
  'a.safetensors': 'first shard',
  'b.safetensors': 'second shard',
};

const mockMirror = (files) => mockHub(files, { hasTrees: false });
const inCache = (hub, folder) => readdirSync(join(hub.home, 'hub/models--org--name', folder)).sort();

describe('a mirror without tree listings', () => {
  test('is asked only about the files that are needed, which get the names that the hub gives them', async () => {
    const hub = await mockMirror({ ...SHARDED, 'onnx/model.onnx': 'unused' });
    const folder = await resolveSource(REPO);
    for (const [path, text] of Object.entries(SHARDED)) expect(readFileSync(join(folder, path), 'utf8')).toBe(text);
    const hashes = Object.entries(SHARDED).map(([path, text]) => etagOf(path, text));
    expect(inCache(hub, 'blobs')).toEqual(hashes.sort());
    expect(hub.requests.filter(({ method }) => method === 'HEAD').map(({ host }) => host)).toEqual(
      Array(4).fill('hub'),
    );
  });

  test('fills a cache that needs no request, and leaves huggingface_hub no partial listing', async () => {
    const hub = await mockMirror({ 'm.Q4_0.gguf': 'four', 'm.Q8_0.gguf': 'eight' });
    const resolveBoth = async () => [await resolveSource(`${REPO}:Q4_0`), await resolveSource(`${REPO}:Q8_0`)];
    const paths = await resolveBoth();
    hub.requests.length = 0;
    expect(await resolveBoth()).toEqual(paths);
    expect(hub.requests).toEqual([]);
    expect(inCache(hub, 'trees')).toEqual([`${hub.commit}.tokenloom.json`]);
  });

  test('has its large files checked against their SHA-256', async () => {
    const hub = await mockMirror({ 'm.gguf': 'right' });
    hub.fault = ({ host }, response) => host === 'storage' && response.end('wrong');
    await expect(resolveSource(REPO)).rejects.toEqual(failure('DOWNLOAD_FAILED', /SHA-256 is wrong/));
  });

  test.each([
    ['a weak ETag', 'W/"abc-1"', 'abc-1'],
    ['an ETag that is a path', '"../../escape"', undefined],
  ])('with %s', async (_, etag, blob) => {
    const hub = await mockMirror({ 'm.gguf': 'four' });
    hub.fault = ({ method }, response) =>
      method === 'HEAD' && response.writeHead(200, { etag, 'content-length': 4 }).end();
    if (blob === undefined) {
      await expect(resolveSource(REPO)).rejects.toEqual(failure('DOWNLOAD_FAILED', /gave no hash/));
    } else {
      await resolveSource(REPO);
      expect(inCache(hub, 'blobs')).toEqual([blob]);
    }
  });

  test('that lacks a file names the file', async () => {
    const hub = await mockMirror(SHARDED);
    hub.fault = ({ file }, response) => file === 'config.json' && response.writeHead(404).end();
    await expect(resolveSource(REPO)).rejects.toEqual(failure('NOT_FOUND', /config\.json does not exist/));
  });

  test('that gives no names either says what to do', async () => {
    const hub = await mockMirror(SHARDED);
    hub.fault = ({ kind }, response) => kind === 'revision' && response.end(JSON.stringify({ sha: hub.commit }));
    await expect(resolveSource(REPO)).rejects.toEqual(
      failure('DOWNLOAD_FAILED', /does not list the files of org\/name; .*hf download/),
    );
  });
});
