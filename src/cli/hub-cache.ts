import { existsSync, lstatSync, readdirSync, readFileSync, realpathSync, rmSync, type Stats, statSync } from 'node:fs';
import { basename, dirname, join, sep } from 'node:path';
import { planFiles } from '../hub/plan.js';
import type { HubReference } from '../hub/reference.js';

const PREFIX = 'models--';

/** A repository in the cache that tokenloom shares with huggingface_hub. */
export interface CachedRepo {
  /** `org/name`. */
  name: string;
  folder: string;
}

/** Follows links, and gives nothing for one that leads nowhere. */
function statOf(path: string): Stats | undefined {
  try {
    return statSync(path);
  } catch {
    return undefined;
  }
}

/** The names in a folder, if there is one. */
export const namesIn = (folder: string) => (statOf(folder)?.isDirectory() ? readdirSync(folder) : []);

/** The files and links under a folder. A link to a folder is not entered. */
export function filesUnder(folder: string): string[] {
  return namesIn(folder).flatMap((name) => {
    const path = join(folder, name);
    return lstatSync(path, { throwIfNoEntry: false })?.isDirectory() ? filesUnder(path) : [path];
  });
}

/** The bytes behind some files, each counted once however many links lead to it, and when the last was written. */
export function measure(paths: readonly string[]): { bytes: number; modifiedMs: number } {
  const files = paths.flatMap((path) => statOf(path) ?? []).filter((file) => file.isFile());
  const distinct = Array.from(new Map(files.map((file) => [`${file.dev}:${file.ino}`, file])).values());
  return {
    bytes: distinct.reduce((sum, { size }) => sum + size, 0),
    modifiedMs: distinct.reduce((latest, { mtimeMs }) => Math.max(latest, mtimeMs), 0),
  };
}

/** The models in a cache, by name. Data sets and spaces are left out. */
export function cachedRepos(cache: string): CachedRepo[] {
  const folders = namesIn(cache).filter((name) => name.startsWith(PREFIX) && statOf(join(cache, name))?.isDirectory());
  return folders
    .map((name) => ({ name: name.slice(PREFIX.length).replace('--', '/'), folder: join(cache, name) }))
    .sort((a, b) => a.name.localeCompare(b.name));
}

/** A repository's contents, those of unfinished downloads included. */
export const contentsOf = ({ folder }: CachedRepo) =>
  ['blobs', 'snapshots'].flatMap((part) => filesUnder(join(folder, part)));

/** The files of all snapshots, each with its path in the repository. */
export function snapshotFiles({ folder }: CachedRepo): { path: string; file: string }[] {
  const snapshots = join(folder, 'snapshots');
  const pathOf = (file: string) => file.slice(snapshots.length).split(sep).slice(2).join('/');
  return filesUnder(snapshots).map((file) => ({ path: pathOf(file), file }));
}

/** What to delete for a reference to one GGUF model: its files, and the blobs that no other file uses. */
export function filesOfModel(repo: CachedRepo, reference: HubReference): string[] {
  const all = snapshotFiles(repo);
  const { weights } = planFiles([...new Set(all.map(({ path }) => path))], reference);
  const filesWhere = (isChosen: boolean) =>
    all.filter(({ path }) => weights.includes(path) === isChosen).map(({ file }) => file);
  const inodesOf = (files: string[]) => new Set(files.flatMap((file) => statOf(file)?.ino ?? []));
  const [chosen, kept] = [inodesOf(filesWhere(true)), inodesOf(filesWhere(false))];
  const blobs = filesUnder(join(repo.folder, 'blobs')).filter((blob) => {
    const inode = statOf(blob)?.ino;
    return inode !== undefined && chosen.has(inode) && !kept.has(inode);
  });
  return [...filesWhere(true), ...blobs];
}

/** Deletes some files of a repository, or else all of it. */
export function removeFromRepo(repo: CachedRepo, files?: readonly string[]): void {
  const cache = dirname(repo.folder);
  const targets = (files ?? contentsOf(repo)).filter(existsSync).map((file) => realpathSync(file));
  for (const file of files ?? []) rmSync(file, { force: true });
  if (files === undefined || !snapshotFiles(repo).some(({ file }) => existsSync(file))) {
    for (const folder of [repo.folder, join(cache, '.locks', basename(repo.folder))]) {
      rmSync(folder, { recursive: true, force: true });
    }
  }
  for (const target of new Set(targets)) sweepSharedBlob(cache, target);
}

/**
 * huggingface_hub keeps a large file once for all repositories, as `blobs/XX/HASH` at the cache's top, and names the
 * links to it in `HASH.refs`. It goes when none of those is left. Without that list it stays.
 */
function sweepSharedBlob(cache: string, blob: string): void {
  const manifest = `${blob}.refs`;
  if (dirname(dirname(blob)) !== join(realpathSync(cache), 'blobs') || !existsSync(manifest)) return;
  const links = readFileSync(manifest, 'utf8').split(/\r?\n/).filter(Boolean);
  if (links.some((link) => existsSync(join(cache, link)))) return;
  for (const file of [blob, manifest]) rmSync(file, { force: true });
}
