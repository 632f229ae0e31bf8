import { execFile } from 'node:child_process';
import { mkdtempSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { loadSafetensors } from 'tokenloom/nn';
import { afterAll, expect, test } from 'vitest';
import { fixture } from '../nn/helpers.js';
import { runSnippet, snippetsOf } from './snippets.js';

const examples = fileURLToPath(new URL('../../examples/', import.meta.url));
const scratch = mkdtempSync(join(tmpdir(), 'examples-'));
afterAll(() => rmSync(scratch, { recursive: true }));

async function run(name) {
  const env = { ...process.env, HF_HUB_OFFLINE: '1', FORCE_COLOR: '0' };
  return (await promisify(execFile)(process.execPath, [join(examples, name)], { cwd: scratch, env })).stdout;
}

/** What each prints. Some also assert by themselves. */
const PRINTS = {
  '01-first-model.mjs': [/^551552 parameters wrote 20 tokens/],
  '02-building-blocks.mjs': [/^DenseTensor \[2, 10, 512\]\n +\[\[\[ *-?\d\.\d/],
  '03-text-generation.mjs': [/decoded: Hello, world!/, /agree on 8 tokens/, /controlled: "/],
  '04-pretrained.mjs': [/k_proj.weight \[ 32, 64 \]/, /architecture: 'llama'/],
  '05-kv-cache.mjs': [/after 31 tokens/],
  '06-batching.mjs': [/\[\[5,1000\],\[3,1000\],\[4,1000\],\[2,1000\]\]/],
  '07-quantization.mjs': [
    /int8, 1114112 bytes: 3\.8x smaller, products off by 0\.\d%/,
    /int4, 589824 bytes: 7\.1x/,
    /model, int4/,
  ],
  '08-simd.mjs': [/kernels: (scalar|avx2|avx512|neon)/, /a row sums to 1\n/],
  '09-memory-pool.mjs': [/100 tokens: 4 of/, /request 3, which found 99 tokens cached: 0 of/],
  '10-sparse-attention.mjs': [/window: 93\.9% skipped, output \[1,2,4096,32\]/, /windowed attention: up to [0-5] KV/],
  '11-graph-transformer.mjs': [/node: DenseTensor \[3, 64\]/, /graph: DenseTensor \[2, 64\]/],
  '12-continuous-batching.mjs': [/request 0: 40 tokens/, /request 11: 7 tokens/],
  '13-memory-estimate.mjs': [/6738415616 parameters, int8: weights 7\.2 GB, 524288 bytes a token/],
  '14-serving.mjs': [/\/generate 200 .*"text":/, /\/v1\/completions 200 .*"choices":/],
  '15-logging.mjs': [/started\n.*ended by length: 20 tokens/, /failed: .*64/],
  '16-errors.mjs': [/NOT_FOUND.*\n.*INVALID_ARGUMENT.*\n.*CONTEXT_OVERFLOW.*\ntimed out.*\nsucceeded\n.*DISPOSED/],
  'graph-algorithms.mjs': [/quickest: fetch lint test ship in 6 minutes/, /without test: fetch compile lint \| ship/],
};

test.each(readdirSync(examples).filter((name) => name.endsWith('.mjs') && name !== 'open-model.mjs'))(
  '%s',
  async (name) => {
    const printed = await run(name);
    for (const pattern of PRINTS[name]) expect(printed).toMatch(pattern);
  },
);

test('the karate club is drawn with the sides that PyTorch Geometric predicts', async () => {
  expect(await run('karate-club/classify.mjs')).toContain('21 of the 22');
  const svg = readFileSync(join(scratch, 'karate-club.svg'), 'utf8');
  const colours = [...svg.matchAll(/fill="(#1f63a8|#b8500a)"\/>.*>\d+<\/text>/g)].map(([, colour]) => colour);
  const expected = (await loadSafetensors(fixture('graph/expected.safetensors'))).get('karate').argmax(1).toArray();
  expect(colours.map((colour) => Number(colour === '#b8500a'))).toEqual(expected);
  expect(svg).toBe(readFileSync(join(examples, 'karate-club/karate-club.svg'), 'utf8').replaceAll('\r\n', '\n'));
});

test.each(['building-blocks.md', 'graphs.md'])('the code in docs/%s runs', async (page) => {
  const snippets = snippetsOf(`docs/${page}`);
  expect(snippets.length).toBeGreaterThan(0);
  for (const code of snippets) expect(await runSnippet(code, examples)).toMatch(/\[ ?\d+, \d+/);
});
