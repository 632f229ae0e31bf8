import { mkdtempSync, rmSync } from 'node:fs';
import { mkdir, truncate, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { ModelLoadError } from '../errors/index.js';
import { fetchRange, type RemoteFile } from './download.js';
import type { HubConnection } from './http.js';

const FIRST_FETCH_BYTES = 16 * 1024;
const MAX_HEADER_BYTES = 128 * 2 ** 20;
/** By GGUF's type number. Strings and arrays have no fixed size. */
const GGUF_VALUE_BYTES = [1, 1, 2, 2, 4, 4, 4, 1, 0, 0, 8, 8, 8];
const [GGUF_STRING, GGUF_ARRAY] = [8, 9];

/** Where a GGUF header ends. Only its lengths are read: the loader judges the rest. */
function ggufHeaderEnd(bytes: Buffer): number {
  if (bytes.toString('latin1', 0, 4) !== 'GGUF') return 0;
  let position = 8;
  const skip = (length: number) => {
    position += length;
    return position - length;
  };
  const u32 = () => bytes.readUInt32LE(skip(4));
  const u64 = () => u32() + u32() * 2 ** 32;
  const skipValues = (type: number, count: number) => {
    if (type !== GGUF_STRING && type !== GGUF_ARRAY) skip((GGUF_VALUE_BYTES[type] ?? 0) * count);
    else for (let left = count; left > 0; left--) type === GGUF_STRING ? skip(u64()) : skipValues(u32(), u64());
  };
  const [tensors, keys] = [u64(), u64()];
  for (let key = 0; key < keys; key++) {
    skip(u64());
    skipValues(u32(), 1);
  }
  for (let tensor = 0; tensor < tensors; tensor++) {
    skip(u64());
    // Its dimensions, type and offset.
    skip(u32() * 8 + 4 + 8);
  }
  return position;
}

/** How much of a file to fetch, judging by its start. */
function bytesWanted(name: string, start: Buffer): number {
  try {
    return /\.gguf$/i.test(name) ? ggufHeaderEnd(start) : 8 + Number(start.readBigUInt64LE());
  } catch (error) {
    if (!(error instanceof RangeError)) throw error;
    return Math.max(FIRST_FETCH_BYTES, start.length * 2);
  }
}

/** Writes a stand-in for a GGUF or safetensors file: its true header, and then a hole up to its true size. */
export async function writeStandIn(connection: HubConnection, file: RemoteFile, path: string): Promise<void> {
  let header = Buffer.alloc(0);
  for (let end = Math.min(FIRST_FETCH_BYTES, file.size); end > header.length; ) {
    if (end > MAX_HEADER_BYTES) throw new ModelLoadError('CORRUPT_FILE', `${file.name} has no valid header`);
    const chunks: Uint8Array[] = [header];
    await fetchRange(connection, file, { start: header.length, end }, (bytes) => chunks.push(bytes));
    header = Buffer.concat(chunks);
    end = Math.min(bytesWanted(file.name, header), file.size);
  }
  await mkdir(dirname(path), { recursive: true });
  await writeFile(path, header);
  await truncate(path, file.size);
}

let root: string | undefined;

/** A new folder for stand-ins, removed when the process ends. They stay out of the cache, which other tools read. */
export function standInFolder(): string {
  if (root === undefined) {
    const created = mkdtempSync(join(tmpdir(), 'tokenloom-'));
    process.once('exit', () => rmSync(created, { recursive: true, force: true }));
    root = created;
  }
  return mkdtempSync(join(root, 'headers-'));
}
