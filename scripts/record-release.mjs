// Has a release write the files that users keep, into __test__/fixtures/releases/VERSION. Later versions must open them.
//
//   node scripts/record-release.mjs [BUILT_PACKAGE]      by default this checkout
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { cpSync, mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, statSync } from 'node:fs';
import { createServer } from 'node:http';
import { createRequire } from 'node:module';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { writeTinyModel } from './tiny-model.mjs';

const fixtures = fileURLToPath(new URL('../__test__/fixtures', import.meta.url));
const released = createRequire(resolve(process.argv[2] ?? join(fixtures, '../..'), 'package.json'));
const { loadModel } = released('tokenloom');
const { loadSafetensors, saveSafetensors } = released('tokenloom/nn');
const out = join(fixtures, 'releases', released('./package.json').version);
const COMMIT = '1'.repeat(40);

/** A graph transformer, with a graph and the outputs that PyTorch Geometric gives for it. */
async function recordGraphTransformer(name) {
  const [from, to] = [join(fixtures, 'graph', name), join(out, 'graph-transformer')];
  cpSync(join(from, 'config.json'), join(to, 'config.json'));
  await saveSafetensors(join(to, 'model.safetensors'), await loadSafetensors(join(from, 'model.safetensors')));
  const reference = await loadSafetensors(join(fixtures, 'graph/expected.safetensors'));
  const example = ['x', 'edge_index', 'edge_attr', 'directed'].map((key) => [key, reference.get(`${name}.0.${key}`)]);
  await saveSafetensors(join(out, 'graph-example.safetensors'), new Map(example));
}

/** Downloads a folder from a hub on loopback. One without trees leaves the other kind of listing. */
async function recordDownload(repo, folder, hasTrees) {
  const paths = readdirSync(folder, { recursive: true }).filter((path) => statSync(join(folder, path)).isFile());
  const files = paths.sort().map((path) => {
    const bytes = readFileSync(join(folder, path));
    const oid = createHash('sha1').update(`blob ${bytes.length}\0`).update(bytes).digest('hex');
    return { bytes, entry: { type: 'file', path, size: bytes.length, oid } };
  });
  const hub = createServer(({ url }, response) => {
    const file = files.find(({ entry }) => url.endsWith(`/resolve/${COMMIT}/${entry.path}`));
    const siblings = [...paths, 'README.md'].map((rfilename) => ({ rfilename }));
    if (file) response.writeHead(200, { etag: file.entry.oid, 'content-length': file.entry.size }).end(file.bytes);
    else if (url.includes('/revision/')) response.end(JSON.stringify({ sha: COMMIT, siblings }));
    else if (hasTrees) response.end(JSON.stringify(files.map(({ entry }) => entry)));
    else response.writeHead(404).end();
  }).listen(0, '127.0.0.1');
  await once(hub, 'listening');
  process.env.HF_ENDPOINT = `http://127.0.0.1:${hub.address().port}`;
  await (await loadModel(repo)).dispose();
  hub.close();
}

// Fails if the release is recorded already.
mkdirSync(join(out, '..'), { recursive: true });
mkdirSync(out);
await recordGraphTransformer('edge-features');

// A checkout on Windows has no symlinks.
Object.assign(process.env, { HF_HUB_CACHE: join(out, 'hub'), HF_HUB_DISABLE_SYMLINKS: '1' });
const chat = await writeTinyModel(mkdtempSync(join(tmpdir(), 'tokenloom-')), { says: ['Hello', ' there'] });
await recordDownload('org/chat', chat, true);
await recordDownload('org/embedder', join(fixtures, 'embeddings/bert'), false);
for (const folder of [chat, join(out, 'hub/.locks')]) rmSync(folder, { recursive: true });
