import { buffer } from 'node:stream/consumers';
import { ModelLoadError } from '../errors/index.js';
import type { HubConnection } from './http.js';
import { type HubReference, isSafePath } from './reference.js';

/** A file of a repository, with the field names of huggingface_hub's cached listings. */
export interface FileEntry {
  size: number;
  /** Git's hash of the file, or of its pointer. */
  blob_id: string;
  lfs_sha256?: string;
  lfs_size?: number;
  xet_hash?: string;
}

/** The files of one commit, by path. On a mirror that lists only names, an entry is null until it is needed. */
export type Listing = Map<string, FileEntry | null>;

/** What a branch or tag stands for. */
export interface Revision {
  commit: string;
  /** The names of its files, if the server gives them. */
  names: Listing | undefined;
}

interface TreeItem {
  type?: string;
  path: string;
  size: number;
  oid: string;
  lfs?: { oid: string; size: number };
  xetHash?: string;
}

const MAX_PAGES = 200;

/** Whether `text` is a whole SHA-1 or SHA-256, as commits and files are named. */
export function isDigest(text: unknown): text is string {
  return typeof text === 'string' && /^([\da-f]{40}|[\da-f]{64})$/.test(text);
}

function notTheHub(repo: string): ModelLoadError {
  const advice = 'a proxy or a login page may be in the way, or HF_ENDPOINT may be wrong';
  return new ModelLoadError('DOWNLOAD_FAILED', `the answer about ${repo} did not come from the hub: ${advice}`);
}

async function getJson(connection: HubConnection, repo: string, target: string) {
  const { headers, body } = await connection.get(target);
  const text = (await buffer(body)).toString();
  try {
    return { headers, json: JSON.parse(text) as unknown };
  } catch {
    throw notTheHub(repo);
  }
}

/** Asks once which commit the revision stands for. */
export async function fetchRevision(connection: HubConnection, { repo, revision }: HubReference): Promise<Revision> {
  const { json } = await getJson(connection, repo, `/api/models/${repo}/revision/${encodeURIComponent(revision)}`);
  const { sha: commit, siblings } = (json ?? {}) as { sha?: unknown; siblings?: unknown };
  if (!isDigest(commit)) throw notTheHub(repo);
  if (!Array.isArray(siblings)) return { commit, names: undefined };
  const names: Listing = new Map();
  for (const sibling of siblings as ({ rfilename?: unknown } | null)[]) {
    const path = sibling?.rfilename;
    if (typeof path === 'string' && isSafePath(path)) names.set(path, null);
  }
  return { commit, names };
}

/** The size and hash of one file, from the headers that huggingface_hub reads. */
export async function fetchEntry(connection: HubConnection, repo: string, target: string): Promise<FileEntry> {
  const headers = await connection.retrying(() => connection.head(target));
  const length = headers.get('x-linked-size') ?? headers.get('content-length') ?? '';
  if (!/^\d{1,15}$/.test(length)) throw notTheHub(repo);
  const hash = (headers.get('x-linked-etag') ?? headers.get('etag') ?? '').replace(/^W\/|"/g, '');
  return { size: Number(length), blob_id: hash, lfs_sha256: /^[\da-f]{64}$/.test(hash) ? hash : undefined };
}

/** All files of a commit, but for any whose path would leave the cache. Undefined from a mirror that has no trees. */
export async function fetchListing(
  connection: HubConnection,
  repo: string,
  commit: string,
): Promise<Listing | undefined> {
  try {
    return await fetchTree(connection, repo, commit);
  } catch (error) {
    if (error instanceof ModelLoadError && error.code === 'NOT_FOUND') return undefined;
    throw error;
  }
}

async function fetchTree(connection: HubConnection, repo: string, commit: string): Promise<Listing> {
  const listing: Listing = new Map();
  let next: string | undefined = `/api/models/${repo}/tree/${commit}?recursive=true`;
  for (let pages = 0; next !== undefined; pages++) {
    const page: string = next;
    const { headers, json } = await connection.retrying(() => getJson(connection, repo, page));
    if (!Array.isArray(json) || pages === MAX_PAGES) throw notTheHub(repo);
    for (const item of json as (TreeItem | null)[]) {
      if (item?.type !== 'file') continue;
      const { path, size, oid, lfs, xetHash } = item;
      if (typeof path !== 'string' || !Number.isSafeInteger(size) || size < 0) throw notTheHub(repo);
      const entry = { size, blob_id: oid, lfs_sha256: lfs?.oid, lfs_size: lfs?.size, xet_hash: xetHash };
      if (isSafePath(path)) listing.set(path, entry);
    }
    next = /<((?:https?:\/)?\/[^>]+)>\s*;\s*rel="?next/.exec(headers.get('link') ?? '')?.[1];
  }
  return listing;
}
