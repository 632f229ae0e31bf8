import { resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { invalidArgument } from '../errors/index.js';
import { show } from '../errors/validate.js';
import { expandHome } from '../load/source.js';

/** The absolute path for a path or a file URL, fixed now because work in the background may outlast a `chdir`. */
export function localPath(path: string | URL): string {
  try {
    if (path instanceof URL || path.startsWith('file:')) return fileURLToPath(path);
    if (path !== '' && !path.includes('\0')) return resolve(expandHome(path));
  } catch {
    // Refused below, like any other value that is no path.
  }
  throw invalidArgument(`expected a path or a file URL, got ${show(path instanceof URL ? path.href : path)}`);
}
