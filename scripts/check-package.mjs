// Installs the package as users do, in empty folders outside the checkout, and generates text with it.
// For Linux x64, after `npm run build`. It needs the npm registry, and qemu-user for `cpus`.
//
//   node scripts/check-package.mjs [CHECK...]      by default all of them
import { rmSync } from 'node:fs';
import { checkCpus, checkFloor, checkRuntimes } from './package-checks/hosts.mjs';
import { checkGit, checkRelease, checkTarball } from './package-checks/installs.mjs';
import { checkQuality } from './package-checks/quality.mjs';
import { scratch } from './package-checks/workspace.mjs';

const CHECKS = {
  release: checkRelease,
  tarball: checkTarball,
  quality: checkQuality,
  floor: checkFloor,
  runtimes: checkRuntimes,
  cpus: checkCpus,
  git: checkGit,
};

const names = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(CHECKS);
let failed = 0;
for (const name of names) {
  const startedAt = performance.now();
  try {
    if (!Object.hasOwn(CHECKS, name)) throw new Error(`the checks are ${Object.keys(CHECKS).join(', ')}`);
    const findings = await CHECKS[name]();
    console.log(`ok   ${name} (${Math.round((performance.now() - startedAt) / 1000)} s): ${findings}`);
  } catch (error) {
    failed++;
    console.log(`FAIL ${name}: ${error.message}`);
  }
}
rmSync(scratch, { recursive: true });
console.log(`${names.length - failed} passed, ${failed} failed`);
process.exitCode = failed > 0 ? 1 : 0;
