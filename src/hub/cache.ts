import { randomUUID } from 'node:crypto';
import { existsSync } from 'node:fs';
import { copyFile, link, mkdir, readdir, readFile, realpath, rename, rm, symlink, writeFile } from 'node:fs/promises';
import { dirname, join, relative, sep } from 'node:path';
import { type FileEntry, isDigest, type Listing } from './listing.js';
import type { HubSettings } from './settings.js';

const LISTING_FORMAT = 1;

/** huggingface_hub reads `COMMIT.json` and needs every entry whole, so a listing made from names has its own file. */
const LISTING_SUFFIXES = { tree: '.json', names: '.tokenloom.json' };
type ListingKind = keyof typeof LISTING_SUFFIXES;

/** Makes a file under another name first, so that nobody sees it half made. */
async function createAtomically(path: string, create: (temporary: string) => Promise<void>): Promise<void> {
  await mkdir(dirname(path), { recursive: true });
  const temporary = `${path}.${randomUUID()}.tmp`;
  try {
    await create(temporary);
    await rename(temporary, path);
  } finally {
    await rm(temporary, { force: true });
  }
}

/**
 * One repository in huggingface_hub's cache: contents in `blobs/HASH`, linked from `snapshots/COMMIT/PATH`,
 * the commit of each branch in `refs/`, and the listing of each commit in `trees/`.
 */
export class RepoCache {
  readonly #folder: string;
  readonly #locks: string;
  readonly #symlinks: boolean;

  constructor({ cache, symlinks }: HubSettings, repo: string) {
    const name = `models--${repo.replace('/', '--')}`;
    this.#folder = join(cache, name);
    this.#locks = join(cache, '.locks', name);
    this.#symlinks = symlinks;
  }

  snapshotPath(commit: string, path = ''): string {
    return join(this.#folder, 'snapshots', commit, path);
  }

  blobPath(hash: string): string {
    return join(this.#folder, 'blobs', hash);
  }

  /** Not huggingface_hub's own lock file, which needs `flock`. */
  lockPath(hash: string): string {
    return join(this.#locks, `${hash}.tokenloom`);
  }

  /** The commit that a revision stood for when it was last fetched. */
  async commitOf(revision: string): Promise<string | undefined> {
    if (isDigest(revision)) return revision;
    const commit = (await readFile(join(this.#folder, 'refs', revision), 'utf8').catch(() => '')).trim();
    return isDigest(commit) ? commit : undefined;
  }

  async saveCommit(revision: string, commit: string): Promise<void> {
    if ((await this.commitOf(revision)) === commit) return;
    await createAtomically(join(this.#folder, 'refs', revision), (path) => writeFile(path, commit));
  }

  async listingOf(commit: string): Promise<Listing | undefined> {
    return (await this.#readListing(commit, 'tree')) ?? this.#readListing(commit, 'names');
  }

  async saveListing(commit: string, listing: Listing, kind: ListingKind): Promise<void> {
    const text = JSON.stringify({ format_version: LISTING_FORMAT, files: Object.fromEntries(listing) });
    await createAtomically(this.#listingPath(commit, kind), (path) => writeFile(path, text));
  }

  /** The paths that a snapshot holds. */
  async filesOf(commit: string): Promise<string[]> {
    const paths = await readdir(this.snapshotPath(commit), { recursive: true }).catch(() => []);
    return paths.filter((path) => existsSync(this.snapshotPath(commit, path))).map((path) => path.replaceAll(sep, '/'));
  }

  /** Puts a blob in a snapshot: by a relative symlink or, where there are none, by a hard link or a copy. */
  async linkBlob(hash: string, commit: string, path: string): Promise<void> {
    const [blob, pointer] = [this.blobPath(hash), this.snapshotPath(commit, path)];
    await createAtomically(pointer, (temporary) => {
      // huggingface_hub may have made the blob a relative symlink, which would lead nowhere from another folder.
      const withoutSymlink = async () => link(await realpath(blob), temporary).catch(() => copyFile(blob, temporary));
      return this.#symlinks
        ? symlink(relative(dirname(pointer), blob), temporary).catch(withoutSymlink)
        : withoutSymlink();
    });
  }

  async #readListing(commit: string, kind: ListingKind): Promise<Listing | undefined> {
    try {
      const text = await readFile(this.#listingPath(commit, kind), 'utf8');
      const saved = JSON.parse(text) as { format_version: number; files: Record<string, FileEntry | null> };
      return saved.format_version === LISTING_FORMAT ? new Map(Object.entries(saved.files)) : undefined;
    } catch {
      return undefined;
    }
  }

  #listingPath(commit: string, kind: ListingKind): string {
    return join(this.#folder, 'trees', commit + LISTING_SUFFIXES[kind]);
  }
}
