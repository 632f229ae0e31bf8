import { copyFile, mkdir, readFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { ModelLoadError } from '../errors/index.js';
import type { ResolveOptions } from '../load/source.js';
import type { RepoCache } from './cache.js';
import { downloadBlob, fetchRange, type RemoteFile, sizeOf } from './download.js';
import { standInFolder, writeStandIn } from './headers.js';
import { HubConnection } from './http.js';
import { fetchEntry, type Listing } from './listing.js';
import { needsWeights, type Plan, shardsIn } from './plan.js';
import type { HubReference } from './reference.js';
import type { HubSettings } from './settings.js';

const PARALLEL_DOWNLOADS = 4;

/** What one request for a model works with. */
export interface HubTask {
  reference: HubReference;
  settings: HubSettings;
  cache: RepoCache;
  options: ResolveOptions;
}

/** One commit of a repository, and the work of bringing its files into the cache. */
export class Snapshot {
  readonly #task: HubTask;
  readonly #commit: string;
  readonly #listing: Listing | undefined;

  /** Without a listing, the files in the cache are taken on trust and none can be fetched. */
  constructor(task: HubTask, commit: string, listing: Listing | undefined) {
    this.#task = task;
    this.#commit = commit;
    this.#listing = listing;
  }

  /** The plan's entry in the cache, if all its files are there. */
  async find(plan: Plan): Promise<string | undefined> {
    const has = (path: string) => this.#has(path);
    return plan.settings.every(has) && (await this.#weights(plan)).every(has) ? this.#path(plan.entry) : undefined;
  }

  /** Fetches what the cache lacks, and returns the plan's entry. Weights come last, so they vouch for the rest. */
  async fetch(plan: Plan): Promise<string> {
    await this.#describe(plan.settings);
    await this.#forEach(plan.settings, (path, connection) => this.#download(path, connection));
    const weights = await this.#weights(plan);
    await this.#describe(weights);
    const { need, beforeWeights } = this.#task.options;
    if (weights.every((path) => this.#has(path))) return this.#path(plan.entry);
    if (!needsWeights(need)) return this.#fetchHeaders(plan, weights);
    if (plan.settings.length > 0) await beforeWeights?.(this.#path(plan.entry));
    await this.#forEach(weights, (path, connection) => this.#download(path, connection));
    return this.#path(plan.entry);
  }

  /** Asks for the size and hash of the files that the listing only names. */
  async #describe(paths: string[]): Promise<void> {
    const unknown = paths.filter((path) => this.#listing?.get(path) === null);
    await this.#forEach(unknown, async (path, connection) => {
      this.#listing?.set(path, await fetchEntry(connection, this.#task.reference.repo, this.#target(path)));
    });
  }

  async #fetchHeaders(plan: Plan, weights: string[]): Promise<string> {
    const folder = standInFolder();
    // A PyTorch file has no header to speak of, so there the config has to do.
    const readable = weights.filter((path) => /\.(gguf|safetensors)$/i.test(path));
    const settings = plan.settings.filter((path) => path !== plan.shardIndex || readable.length > 0);
    for (const path of settings) {
      await mkdir(dirname(join(folder, path)), { recursive: true });
      await copyFile(this.#path(path), join(folder, path));
    }
    await this.#forEach(readable, (path, connection) =>
      writeStandIn(connection, this.#remote(path), join(folder, path)),
    );
    return join(folder, plan.entry);
  }

  async #download(path: string, connection: HubConnection): Promise<void> {
    if (this.#has(path)) return;
    const { cache, options } = this.#task;
    const file = this.#remote(path);
    const { hash } = file;
    if (!/^[\w-]+$/.test(hash)) {
      // The hub hides the hashes of a gated model. Asking for the file brings the refusal that says so.
      await fetchRange(connection, file, { start: 0, end: 1 }, () => {});
      throw new ModelLoadError('DOWNLOAD_FAILED', `the hub gave no hash for ${file.name}`);
    }
    const report = (loaded: number) =>
      options.onProgress?.({ phase: 'download', file: path, loaded, total: file.size });
    await downloadBlob(connection, file, { blob: cache.blobPath(hash), lock: cache.lockPath(hash) }, report);
    await cache.linkBlob(hash, this.#commit, path);
  }

  /** Works on a few files at a time. The first failure stops the others, and is thrown once they have stopped. */
  async #forEach(paths: string[], work: (path: string, connection: HubConnection) => Promise<void>): Promise<void> {
    const { settings, reference, options } = this.#task;
    const failure = new AbortController();
    const signal = AbortSignal.any([failure.signal, ...(options.signal ? [options.signal] : [])]);
    const connection = new HubConnection(settings, reference, signal);
    const queue = paths.values();
    const worker = async () => {
      for (const path of queue)
        if (!signal.aborted) await work(path, connection).catch((error) => failure.abort(error));
    };
    await Promise.all(Array.from({ length: PARALLEL_DOWNLOADS }, worker));
    signal.throwIfAborted();
  }

  async #weights({ weights, shardIndex }: Plan): Promise<string[]> {
    return shardIndex === undefined ? weights : shardsIn(shardIndex, await readFile(this.#path(shardIndex), 'utf8'));
  }

  #remote(path: string): RemoteFile {
    const { repo } = this.#task.reference;
    const entry = this.#listing?.get(path);
    if (!entry) throw new ModelLoadError('NOT_FOUND', `${repo} lacks ${path}, which its model needs`);
    const hash = entry.lfs_sha256 ?? entry.blob_id ?? '';
    return { name: `${repo}/${path}`, target: this.#target(path), size: entry.size, hash };
  }

  #target(path: string): string {
    return `/${this.#task.reference.repo}/resolve/${this.#commit}/${path.split('/').map(encodeURIComponent).join('/')}`;
  }

  #has(path: string): boolean {
    const size = sizeOf(this.#path(path));
    return size !== undefined && (this.#listing === undefined || size === this.#listing.get(path)?.size);
  }

  #path(path: string): string {
    return this.#task.cache.snapshotPath(this.#commit, path);
  }
}
