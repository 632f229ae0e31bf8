import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { createServer as createSecureServer } from 'node:https';
import { onTestFinished, vi } from 'vitest';
import { folderWith } from '../text/helpers.js';

export const REPO = 'org/name';
const PAGE_SIZE = 3;

const digest = (algorithm, ...parts) =>
  parts.reduce((hash, part) => hash.update(part), createHash(algorithm)).digest('hex');
const isLarge = (path) => /\.(safetensors|bin|gguf)$/.test(path);
export const etagOf = (path, bytes, gitHash = 'sha1') =>
  isLarge(path) ? digest('sha256', bytes) : digest(gitHash, `blob ${bytes.length}\0`, bytes);

/** Serves on loopback until the test ends. `tunnel` answers CONNECT. */
export async function listen(handle, { tls = undefined, tunnel = undefined } = {}) {
  const server = (tls ? createSecureServer(tls, handle) : createServer(handle)).listen(0, '127.0.0.1');
  if (tunnel) server.on('connect', tunnel);
  await once(server, 'listening');
  onTestFinished(() => {
    server.close();
    server.closeAllConnections();
  });
  return `${tls ? 'https' : 'http'}://127.0.0.1:${server.address().port}`;
}

/**
 * A hub with one repository, and an empty cache; the environment points at both until the test ends.
 * Like the real one, it pages its listings and redirects large files to another host.
 * Without `hasTrees` it is a mirror that gives only the names of the files.
 * `hub.fault(request, response, bytes)` sees each request first, and returns true if it has answered.
 */
export async function mockHub(files, { hasTrees = true, tls = undefined, gitHash = 'sha1' } = {}) {
  const [commits, revisions] = [new Map(), new Map()];
  const hub = {
    requests: [],
    /** The paths of the files whose bytes were asked for. */
    fetched: () => hub.requests.flatMap(({ file, method }) => (file && method === 'GET' ? [file] : [])).sort(),
    bytesSent: 0,
    fault: undefined,
    /** Makes a commit, and points a branch at it. */
    publish(contents, branch = 'main') {
      const commit = digest(gitHash, String(commits.size));
      commits.set(commit, new Map(Object.entries(contents).map(([path, content]) => [path, Buffer.from(content)])));
      revisions.set(branch, commit).set(commit, commit);
      return commit;
    },
  };

  function sendFile({ headers, method }, response, bytes) {
    const [, first, last] = /bytes=(\d+)-(\d*)/.exec(headers.range ?? '') ?? [];
    const part = bytes.subarray(Number(first ?? 0), last ? Number(last) + 1 : undefined);
    if (first) response.setHeader('content-range', `bytes ${first}-${Number(first) + part.length - 1}/${bytes.length}`);
    if (method === 'GET') hub.bytesSent += part.length;
    response.writeHead(first ? 206 : 200, { 'content-length': part.length }).end(part);
  }

  function sendTree(response, url, tree) {
    const start = Number(url.searchParams.get('cursor'));
    const items = [...tree].slice(start, start + PAGE_SIZE).map(([path, bytes]) => {
      const lfs = isLarge(path) ? { oid: etagOf(path, bytes), size: bytes.length, pointerSize: 130 } : undefined;
      return { type: 'file', path, size: bytes.length, oid: etagOf('', bytes, gitHash), lfs };
    });
    url.searchParams.set('cursor', start + PAGE_SIZE);
    if (start + PAGE_SIZE < tree.size) response.setHeader('link', `<${url}>; rel="next"`);
    response.end(JSON.stringify(items));
  }

  const handle = (host) => (request, response) => {
    const url = new URL(request.url, hub.url);
    const route = /^(?:\/api\/models)?\/([^/]+\/[^/]+)\/(revision|tree|resolve)\/([^/]+)\/?(.*)$/.exec(url.pathname);
    const [repo, kind, revision, path] = route?.slice(1).map(decodeURIComponent) ?? [];
    const commit = revisions.get(revision);
    const bytes = commits.get(commit)?.get(path);
    const isRedirected = host === 'hub' && bytes && isLarge(path);
    const seen = { host, kind, method: request.method, headers: request.headers, file: isRedirected ? '' : path };
    hub.requests.push(seen);
    if (hub.fault?.(seen, response, bytes)) return;

    const refuse = (status, code) => response.writeHead(status, { 'x-error-code': code }).end();
    if (repo !== REPO) return refuse(401, 'RepoNotFound');
    if (!commit) return refuse(404, 'RevisionNotFound');
    const siblings = [...commits.get(commit).keys()].map((rfilename) => ({ rfilename }));
    if (kind === 'revision') return response.end(JSON.stringify({ id: repo, sha: commit, siblings }));
    if (kind === 'tree' && !hasTrees) return response.writeHead(404).end();
    if (kind === 'tree') return sendTree(response, url, commits.get(commit));
    response.setHeader('x-repo-commit', commit);
    if (!bytes) return refuse(404, 'EntryNotFound');
    response.setHeader(isRedirected ? 'x-linked-etag' : 'etag', `"${etagOf(path, bytes, gitHash)}"`);
    if (!isRedirected) return sendFile(request, response, bytes);
    response.writeHead(302, { location: hub.storage + url.pathname, 'x-linked-size': bytes.length }).end();
  };
  hub.storage = await listen(handle('storage'), { tls });
  hub.url = await listen(handle('hub'), { tls });
  hub.commit = hub.publish(files);
  hub.home = folderWith();
  for (const name of Object.keys(process.env).filter((name) => /^(HF|HUGGING|TRANSFORMERS)|_proxy$/i.test(name))) {
    vi.stubEnv(name, undefined);
  }
  vi.stubEnv('HF_ENDPOINT', hub.url).stubEnv('HF_HOME', hub.home);
  onTestFinished(() => vi.unstubAllEnvs());
  return hub;
}
