import { existsSync } from 'node:fs';
import { basename, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';

/** A hub id as it was given, and otherwise no more of the path than its last part. @internal */
export function nameOf(source: string | URL): string {
  const path = String(source).startsWith('file:') ? fileURLToPath(source) : String(source);
  return existsSync(path) ? basename(resolve(path)).replace(/\.gguf$/i, '') : path;
}
