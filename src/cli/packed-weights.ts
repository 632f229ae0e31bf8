import { closeSync, openSync, readSync, rmSync } from 'node:fs';
import { join, sep } from 'node:path';
import { namesIn } from './hub-cache.js';

const MAGIC = 'TLWEIGHT';
/** The magic, the version and the length of the description. */
const PREFIX_BYTES = 16;
/** Room for a description's start, which has the longest of paths. */
const READ_BYTES = 1 << 16;

/** A file of the weight cache, whole or not. */
export interface PackedFile {
  path: string;
  /** The model that it was made from. For a file too damaged to tell, its own path. */
  source: string;
}

function sourceOf(path: string): string | undefined {
  try {
    const [start, file] = [Buffer.alloc(READ_BYTES), openSync(path, 'r')];
    try {
      readSync(file, start);
    } finally {
      closeSync(file);
    }
    const source = /^\{"source":("(?:[^"\\]|\\.)*")/.exec(start.toString('utf8', PREFIX_BYTES));
    return source && start.toString('latin1', 0, MAGIC.length) === MAGIC ? JSON.parse(source[1] as string) : undefined;
  } catch {
    return undefined;
  }
}

/** The files of the weight cache in `folder`. */
export function packedFiles(folder: string): PackedFile[] {
  const names = namesIn(folder).filter((name) => /^[\da-f]{8}-\w+\.weights(\.[\da-f]+\.partial)?$/.test(name));
  const paths = names.map((name) => join(folder, name));
  return paths.map((path) => ({ path, source: sourceOf(path) ?? path }));
}

/** The paths of those that were made from one of `places`, or from something inside one. */
export const packedFrom = (files: readonly PackedFile[], ...places: string[]) =>
  files.flatMap(({ path, source }) => (places.some((place) => (source + sep).startsWith(place + sep)) ? path : []));

/** Deletes files of the cache. A process that has one mapped goes on. */
export function removePacked(paths: readonly string[]): void {
  for (const path of paths.flatMap((path) => [path, `${path}.lock`])) rmSync(path, { force: true });
}
