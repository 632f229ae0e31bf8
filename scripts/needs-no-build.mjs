// Succeeds if `prepare` can be left out: `npx tokenloom` runs it too, in silence, in a checkout that is built already.
import { existsSync } from 'node:fs';

// The page is the last thing that a build writes.
const isBuilt = existsSync(new URL('../dist/page.html', import.meta.url));
process.exitCode = process.env.npm_command === 'exec' && isBuilt ? 0 : 1;
