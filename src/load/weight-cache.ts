import { join, resolve } from 'node:path';
import { expandHome } from './source.js';
import type { LoadOptions } from './types.js';

/** The folder that the `weightCache` option stands for, if it is on. */
export function weightCacheFolder(option: LoadOptions['weightCache']): string | undefined {
  if (typeof option === 'string') return resolve(expandHome(option));
  if (!option) return undefined;
  const { assetsFolder } = require('../hub/settings.js') as typeof import('../hub/settings.js');
  return join(assetsFolder(), 'tokenloom', 'weights');
}
