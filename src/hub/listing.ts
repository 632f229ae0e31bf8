import { buffer } from 'node:stream/consumers';
import { ModelLoadError } from '../errors.js';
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

/** The files of one commit, by path. */
export type Listing = Map<string, FileEntry>;

interface TreeItem {
  type?: string;
  path: string;
  size: number;
  oid: string;
  lfs?: { oid: string; size: number };
  xetHash?: string;
}

const MAX_PAGES = 200;

/** Whether `text` is the full hash of a commit. */
export function isCommit(text: unknown): text is string {
  return typeof text === 'string' && /^[\da-f]{40}$/.test(text);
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
export async function fetchCommit(connection: HubConnection, { repo, revision }: HubReference): Promise<string> {
  const { json } = await getJson(connection, repo, `/api/models/${repo}/revision/${encodeURIComponent(revision)}`);
  const commit = (json as { sha?: unknown } | null)?.sha;
  if (!isCommit(commit)) throw notTheHub(repo);
  return commit;
}

/** All files of a commit, but for any whose path would leave the cache. */
export async function fetchListing(connection: HubConnection, repo: string, commit: string): Promise<Listing> {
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
