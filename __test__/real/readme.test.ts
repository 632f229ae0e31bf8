import { execFile } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';

const cwd = fileURLToPath(new URL('../..', import.meta.url));
const readme = readFileSync(`${cwd}README.md`, 'utf8');
const blocks = (language) =>
  [...readme.matchAll(new RegExp(`^\`\`\`${language}\\n(.*?)^\`\`\``, 'gms'))].map(([, code]) => code);
const run = async (...command) =>
  (await promisify(execFile)(...command, { cwd, env: { ...process.env, FORCE_COLOR: '0' } })).stdout;

const WORDS = /[a-z]{2,}/;
const PRINTS = [WORDS, /^\[ \d{4}, \d{4} \]\n$/, /^384\n$/];

test('the first command writes text', async () => {
  const [install, generate] = blocks('sh')[0].split(' && ');
  expect(install).toBe('npm install');
  expect(await run('sh', ['-c', generate])).toMatch(WORDS);
});

test.each(blocks('js').map((code, index) => [index, code]))('example %i runs', async (index, code) => {
  expect(await run(process.execPath, ['--input-type=module', '--eval', code])).toMatch(PRINTS[index]);
});
