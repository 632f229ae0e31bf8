// Other runtimes, a bundler, and older CPUs.
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { delimiter, dirname, join } from 'node:path';
import { ANSWER, assertGenerates, install, installedRelease, model, PROMPT, root, run } from './workspace.mjs';

/** The executable of an npm package. Those of `node` and `bun` are put in place by their install scripts. */
function executable(name, version) {
  return join(install(`${name}-${version}`, [`${name}@${version}`]), 'node_modules/.bin', name);
}

/** The oldest Node that `engines` admits. Every dependency must admit it too. */
export function checkFloor() {
  const { engines } = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'));
  const version = `${engines.node.replace('>=', '')}.0`;
  const node = executable('node', version);
  assert.equal(run(root, node, ['--version']).trim(), `v${version}`);
  const PATH = dirname(node) + delimiter + process.env.PATH;
  const project = install('floor', ['--engine-strict', '--ignore-scripts', ...installedRelease().tarballs], { PATH });
  assertGenerates(project, node, ['generate.mjs']);
  assertGenerates(project, node, ['generate.cjs']);
  const tests = ['compatibility/releases', 'hub/network'];
  run(root, 'npx', ['vitest', 'run', '--project', 'offline', ...tests], { TOKENLOOM_NODE: node });
  return `installs on Node ${version}, and runs every entry point, the command and a download through a proxy`;
}

export function checkRuntimes() {
  const { project } = installedRelease();
  const runtimes = [
    ['Node', executable('node', 'latest')],
    ['Bun', executable('bun', 'latest')],
  ];
  const names = runtimes.map(([name, runtime]) => {
    assertGenerates(project, runtime, ['generate.mjs']);
    assertGenerates(project, runtime, ['generate.cjs']);
    return `${name} ${run(project, runtime, ['--version']).trim()}`;
  });

  const esbuild = executable('esbuild', 'latest');
  const bundle = (outfile, ...flags) => {
    run(project, esbuild, ['generate.mjs', '--bundle', '--platform=node', `--outfile=${outfile}`, ...flags]);
    return outfile;
  };
  assertGenerates(project, 'node', [bundle('out/app.cjs', '--external:tokenloom')]);
  assertGenerates(project, 'node', [bundle('out/app.mjs', '--external:tokenloom', '--format=esm')]);
  const inlined = bundle('out/inlined.cjs');
  assert.throws(() => run(project, 'node', [inlined]), /ModelLoadError: tokenloom was copied into a bundle/);
  return `generates on ${names.join(', ')}, and from bundles of esbuild ${run(project, esbuild, ['--version']).trim()}`;
}

const EACH_PRECISION = `
  import { loadModel } from 'tokenloom';
  for (const quantize of [undefined, 'int8', 'int4']) {
    const model = await loadModel(${JSON.stringify(model)}, { quantize });
    const { text } = await model.generate(${JSON.stringify(PROMPT)});
    console.log(model.info.kernel + ': ' + text);
  }`;

/** An instruction that the emulated CPU lacks ends the process. */
export function checkCpus() {
  const { project } = installedRelease();
  const kernels = Object.entries({ Haswell: 'avx2', Nehalem: 'scalar' });
  for (const [cpu, kernel] of kernels) {
    const node = [process.execPath, '--input-type=module', '--eval', EACH_PRECISION];
    assert.equal(run(project, 'qemu-x86_64', ['-cpu', cpu, ...node]), `${kernel}: ${ANSWER}\n`.repeat(3));
  }
  return `generates in f32, int8 and int4 on ${kernels.map(([cpu, kernel]) => `${cpu} (${kernel})`).join(' and ')}`;
}
