import { createHash } from 'node:crypto';
import { constants, existsSync, statSync } from 'node:fs';
import { type FileHandle, mkdir, open, rename, rm } from 'node:fs/promises';
import { dirname } from 'node:path';
import { ModelLoadError } from '../errors/index.js';
import { TransientError } from './failures.js';
import type { HubConnection } from './http.js';
import { isDigest } from './listing.js';
import { withLock } from './lock.js';

/** A file on the hub. */
export interface RemoteFile {
  /** For messages. */
  name: string;
  /** Its path on the hub's server. */
  target: string;
  size: number;
  /** The name of its blob: the SHA-256 of a large file, Git's hash of a small one, or a mirror's ETag. */
  hash: string;
}

const LOCK_POLL_MS = 100;
const SHA256_DIGITS = 64;

/** The size of a file, or undefined if there is none. */
export const sizeOf = (path: string) => statSync(path, { throwIfNoEntry: false })?.size;

/** Passes bytes `start` to `end` of a file to `receive`, in order. A broken connection resumes where it broke. */
export async function fetchRange(
  connection: HubConnection,
  file: RemoteFile,
  { start, end }: { start: number; end: number },
  receive: (bytes: Uint8Array, position: number) => unknown,
): Promise<void> {
  let reached = start;
  const attempt = async () => {
    const range = `bytes=${reached}-${end < file.size ? end - 1 : ''}`;
    const sent = { 'accept-encoding': 'identity', ...((reached > 0 || end < file.size) && { range }) };
    const { status, headers, body } = await connection.get(file.target, sent);
    // A server may ignore the range, and send the file from its start.
    let position = status === 206 ? Number(/\d+/.exec(headers.get('content-range') ?? '')?.[0] ?? reached) : 0;
    for await (const chunk of body) {
      if (position > reached || position + chunk.length > file.size) {
        throw new ModelLoadError('DOWNLOAD_FAILED', `the server sent something else than ${file.name}`);
      }
      const fresh = chunk.subarray(reached - position, end - position);
      position += chunk.length;
      await receive(fresh, reached);
      reached += fresh.length;
      if (reached === end && end < file.size) return;
    }
    if (reached < end) throw new TransientError(`${file.name} was cut off after ${reached} of ${file.size} bytes`);
  };
  if (start < end) await connection.retrying(attempt, () => reached);
}

async function writeAt(handle: FileHandle, bytes: Uint8Array, position: number): Promise<void> {
  for (let written = 0; written < bytes.length; ) {
    written += (await handle.write(bytes, written, bytes.length - written, position + written)).bytesWritten;
  }
}

/** Git hashes a header and then the bytes, LFS the bytes alone. A mirror's ETag does not say which it is. */
async function hasHash(handle: FileHandle, { hash, size }: RemoteFile): Promise<boolean> {
  const gitHeader = `blob ${size}\0`;
  const [algorithm, headers] = hash.length === SHA256_DIGITS ? ['sha256', ['', gitHeader]] : ['sha1', [gitHeader, '']];
  for (const header of headers) {
    const digest = createHash(algorithm).update(header);
    const chunks = handle.createReadStream({ start: 0, autoClose: false, highWaterMark: 1 << 20 });
    for await (const chunk of chunks) digest.update(chunk);
    if (digest.digest('hex') === hash) return true;
  }
  return false;
}

/** Completes the partial file, and says whether the result is right. */
async function complete(
  connection: HubConnection,
  file: RemoteFile,
  partial: string,
  report: (loaded: number) => void,
) {
  // Writes go to fixed positions, so two processes that fetch the same file cannot garble it.
  const handle = await open(partial, constants.O_RDWR | constants.O_CREAT);
  try {
    const start = (await handle.stat()).size;
    report(start);
    await fetchRange(connection, file, { start, end: file.size }, async (bytes, position) => {
      await writeAt(handle, bytes, position);
      report(position + bytes.length);
    });
    await handle.datasync();
    return !isDigest(file.hash) || (await hasHash(handle, file));
  } finally {
    await handle.close();
  }
}

/** Makes `paths.blob` hold the file. It appears only once it is whole, and checked if the hub gives a hash. */
export async function downloadBlob(
  connection: HubConnection,
  file: RemoteFile,
  paths: { blob: string; lock: string },
  report: (loaded: number) => void,
): Promise<void> {
  const partial = `${paths.blob}.incomplete`;
  const watchOtherDownload = () => {
    const loaded = sizeOf(partial);
    if (loaded !== undefined) report(Math.min(loaded, file.size));
    return connection.wait(LOCK_POLL_MS);
  };
  await withLock(paths.lock, watchOtherDownload, async () => {
    if (sizeOf(paths.blob) === file.size) return report(file.size);
    await mkdir(dirname(paths.blob), { recursive: true });
    // What an earlier run left is of use only if the hash can vouch for it.
    if (!isDigest(file.hash) || (sizeOf(partial) ?? 0) > file.size) await rm(partial, { force: true });
    for (let mayRestart = true; !(await complete(connection, file, partial, report)); mayRestart = false) {
      await rm(partial, { force: true });
      if (mayRestart) continue;
      const kind = file.hash.length === SHA256_DIGITS ? 'SHA-256' : 'Git hash';
      throw new ModelLoadError('DOWNLOAD_FAILED', `${file.name} arrived damaged: its ${kind} is wrong`);
    }
    await rename(partial, paths.blob).catch((error) => {
      if (!existsSync(paths.blob)) throw error;
    });
  });
}
