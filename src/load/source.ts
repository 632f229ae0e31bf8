import { existsSync } from 'node:fs';
import { homedir } from 'node:os';
import { join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { invalidArgument, ModelLoadError } from '../errors/index.js';
import { show } from '../errors/validate.js';

/** How a model is fetched from the hub. */
export interface SourceOptions {
  /** A branch, tag or commit of the repository. The default is `main`. */
  revision?: string;
  /** Called as each file arrives, with counts in bytes. */
  onProgress?: (progress: { phase: 'download'; file: string; loaded: number; total: number }) => void;
  /** Stops the download. What has arrived is kept, and the next attempt resumes from it. */
  signal?: AbortSignal;
}

/** @internal */
export interface ResolveOptions extends SourceOptions {
  /**
   * What to fetch. With `headers`, the weight files that the path leads to may hold nothing but their headers.
   * With `adapter`, the path is a PEFT folder or a GGUF file.
   */
  need?: 'model' | 'tokenizer' | 'headers' | 'adapter';
  /** Ask the hub for the latest commit, even if the cache holds the model. */
  refresh?: boolean;
  /** Sees a folder that has its settings but not yet its weights, and throws if they would be of no use. */
  beforeWeights?: (folder: string) => Promise<void>;
}

/** Expands a leading `~`, as a shell would. @internal */
export function expandHome(path: string): string {
  return /^~($|[\\/])/.test(path) ? join(homedir(), path.slice(1)) : path;
}

function localPath(source: string): string {
  if (!/^file:/i.test(source)) return resolve(existsSync(source) ? source : expandHome(source));
  try {
    return fileURLToPath(source);
  } catch (error) {
    throw invalidArgument(`${show(source)} is not a valid file URL: ${(error as Error).message}`);
  }
}

function checkSourceOptions({ revision, onProgress, signal }: SourceOptions): void {
  const expect = (holds: boolean, name: string, value: unknown, kind: string) => {
    if (value !== undefined && !holds) throw invalidArgument(`${name} must be ${kind}, got ${show(value)}`);
  };
  expect(typeof revision === 'string', 'revision', revision, 'a string');
  expect(typeof onProgress === 'function', 'onProgress', onProgress, 'a function');
  expect(signal instanceof AbortSignal, 'signal', signal, 'an AbortSignal');
  signal?.throwIfAborted();
}

/** The local folder or file for a path, a file URL, a hub id or a hub URL. Downloads what the cache lacks. @internal */
export async function resolveSource(source: string | URL, options: ResolveOptions = {}): Promise<string> {
  checkSourceOptions(options);
  const given = source instanceof URL ? source.href : source;
  if (typeof given !== 'string' || given.trim() === '' || given.includes('\0')) {
    throw invalidArgument(`the source must be a path, a URL or a hub id such as 'org/name', got ${show(source)}`);
  }
  // Pasted text often brings spaces or quotes along.
  const cleaned = given.trim().replace(/^(["'])(.*)\1$/, '$2');
  const path = [given, cleaned].map(localPath).find((candidate) => existsSync(candidate));
  if (path !== undefined) return path;

  const { parseReference } = require('../hub/reference.js') as typeof import('../hub/reference.js');
  const reference = parseReference(cleaned, options.revision);
  if (reference === undefined) {
    const hint = /^[\w-][\w.-]*$/.test(cleaned) ? "; a hub id has the form 'org/name'" : '';
    throw new ModelLoadError('NOT_FOUND', `${localPath(cleaned)} does not exist${hint}`);
  }
  const { fetchFromHub } = require('../hub/index.js') as typeof import('../hub/index.js');
  return fetchFromHub(reference, options);
}
