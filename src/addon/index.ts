import { existsSync, readdirSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { errorFor, invalidArgument, ModelLoadError, TokenloomError } from '../errors/index.js';
import { PREBUILT_PLATFORMS, platformName } from './platform.js';

export type * from './binding.js';

const BUILD_FROM_SOURCE = 'install Rust and then tokenloom from its git repository, which builds the addon';

type Addon = typeof import('./binding.js');

let addon: Addon | undefined;

/** The addon, loaded on first use. */
export function native(): Addon {
  addon ??= loadAddon();
  return addon;
}

/** A build from source lies beside the code, and works on any platform. A release has a package for each. */
function loadAddon(): Addon {
  const platform = platformName();
  const fileName = `tokenloom.${platform}.node`;
  const manifest = join(__dirname, '..', '..', '..', 'package.json');
  if (!existsSync(join(__dirname, 'platform.js'))) {
    throw new ModelLoadError(
      'NOT_FOUND',
      'tokenloom was copied into a bundle, where it cannot find its native addon. ' +
        'Mark the package as external (with esbuild: --external:tokenloom).',
    );
  }
  const file = builtHere(platform) ?? join(platformPackage(platform, require(manifest).version), fileName);
  try {
    return require(file);
  } catch (cause) {
    const reason = (cause as Error).message.split('\n')[0];
    throw new ModelLoadError(
      'CORRUPT_FILE',
      `the native addon ${file} does not load: ${reason}. Install tokenloom again; ` +
        `if a system library is missing or too old, ${BUILD_FROM_SOURCE}.`,
      { cause },
    );
  }
}

/** The addon of a build from source. Its name may have an ABI that no release has, such as `gnueabihf`. */
function builtHere(platform: string): string | undefined {
  const folder = join(__dirname, '..', '..');
  const built = readdirSync(folder).flatMap((name) => /^tokenloom\.(.+)\.node$/.exec(name)?.[1] ?? []);
  const fits = (name: string) =>
    name.startsWith(`${process.platform}-${process.arch}-`) && !PREBUILT_PLATFORMS.includes(name);
  const chosen = built.includes(platform) ? platform : built.find(fits);
  return chosen && join(folder, `tokenloom.${chosen}.node`);
}

/** The folder of the installed package that holds this platform's addon. */
function platformPackage(platform: string, version: string): string {
  if (!PREBUILT_PLATFORMS.includes(platform)) {
    throw new ModelLoadError(
      'UNSUPPORTED',
      `tokenloom has no prebuilt addon for ${platform}, only for ${PREBUILT_PLATFORMS.join(', ')}. ` +
        `To try it here, ${BUILD_FROM_SOURCE}.`,
    );
  }
  const name = `tokenloom-${platform}`;
  const install = `run \`npm install ${name}@${version}\``;
  let manifest: string;
  try {
    manifest = require.resolve(`${name}/package.json`);
  } catch (cause) {
    throw new ModelLoadError(
      'NOT_FOUND',
      `the package ${name}, which holds tokenloom's native addon, is not installed. That happens when optional ` +
        'dependencies are omitted, or when node_modules or the lockfile comes from another platform. ' +
        `To fix it, ${install}; in a checkout of tokenloom, run \`npm run build\`.`,
      { cause },
    );
  }
  const installed: string = require(manifest).version;
  if (installed !== version) {
    throw new ModelLoadError('UNSUPPORTED', `tokenloom ${version} cannot use ${name} ${installed}: ${install}.`);
  }
  return dirname(manifest);
}

/** The addon's errors are `[CODE] message`; one with a `code` comes from napi's conversion of an argument. */
function typed(error: unknown): unknown {
  if (error instanceof TokenloomError || !(error instanceof Error)) return error;
  const [, code, message] = /^\[([A-Z_]+)\] (.*)$/s.exec(error.message) ?? [];
  if (code !== undefined) return errorFor(code, message ?? '');
  return 'code' in error ? invalidArgument(error.message) : errorFor('INTERNAL', error.message);
}

/** Calls into the addon, and throws its failure as a typed error. */
export function callNative<Result>(call: () => Result): Result {
  try {
    return call();
  } catch (error) {
    throw typed(error);
  }
}

/** Like {@link callNative}, for a call that returns a promise. */
export async function awaitNative<Result>(call: () => Promise<Result>): Promise<Result> {
  try {
    return await call();
  } catch (error) {
    throw typed(error);
  }
}
