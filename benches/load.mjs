// Time and memory to load a model at each precision, from a warm page cache. Prints Markdown.
//
//   node benches/load.mjs [MODEL]     by default, random BF16 safetensors in the shape of Llama 3.2 1B (2.5 GB on disk)
//   node benches/load.mjs --start FILE.gguf... [--rounds N] [--threads N]
//                                     time to the first token against node-llama-cpp, and with the weight cache
//
// The first fails if a load's peak passes 1.3 times the weights plus 200 MB.
import { execFileSync } from 'node:child_process';
import { appendFileSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { availableParallelism, tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { estimateMemory, loadModel } from '../dist/index.js';
import { commandLine } from './measure.mjs';
import { onQuietHost } from './quiet-host.mjs';
import { reportStarts } from './race/start.mjs';

const text = { type: 'string' };
const { positionals, ...values } = commandLine({ measure: text, threads: text, start: { type: 'boolean' } });
const [VOCAB, HIDDEN, INNER, LAYERS, HEADS, KV_HEADS] = [128256, 2048, 8192, 16, 32, 8];

function tensorShapes() {
  const kvWidth = (HIDDEN / HEADS) * KV_HEADS;
  const layer = Object.entries({
    input_layernorm: [HIDDEN],
    'self_attn.q_proj': [HIDDEN, HIDDEN],
    'self_attn.k_proj': [kvWidth, HIDDEN],
    'self_attn.v_proj': [kvWidth, HIDDEN],
    'self_attn.o_proj': [HIDDEN, HIDDEN],
    post_attention_layernorm: [HIDDEN],
    'mlp.gate_proj': [INNER, HIDDEN],
    'mlp.up_proj': [INNER, HIDDEN],
    'mlp.down_proj': [HIDDEN, INNER],
  });
  const layers = Array.from({ length: LAYERS }, (_, n) => layer.map(([name, shape]) => [`layers.${n}.${name}`, shape]));
  return [['embed_tokens', [VOCAB, HIDDEN]], ['norm', [HIDDEN]], ...layers.flat()];
}

function writeModel(folder) {
  const config = {
    model_type: 'llama',
    vocab_size: VOCAB,
    hidden_size: HIDDEN,
    intermediate_size: INNER,
    num_hidden_layers: LAYERS,
    num_attention_heads: HEADS,
    num_key_value_heads: KV_HEADS,
    tie_word_embeddings: true,
  };
  writeFileSync(join(folder, 'config.json'), JSON.stringify(config));
  const table = {};
  let end = 0;
  for (const [name, shape] of tensorShapes()) {
    const start = end;
    end += shape.reduce((bytes, length) => bytes * length, 2);
    table[`model.${name}.weight`] = { dtype: 'BF16', shape, data_offsets: [start, end] };
  }
  const header = Buffer.from(`${'\0'.repeat(8)}${JSON.stringify(table)}`);
  header.writeUInt32LE(header.length - 8);
  const file = join(folder, 'model.safetensors');
  writeFileSync(file, header);
  // Loading costs the same whatever the values, so one run of noise repeats.
  const floats = Float32Array.from({ length: 1 << 22 }, () => (Math.random() - Math.random()) / 20);
  const noise = Buffer.from(Uint16Array.from(new Uint32Array(floats.buffer), (bits) => bits >>> 16).buffer);
  for (let left = end; left > 0; left -= noise.length) appendFileSync(file, noise.subarray(0, left));
}

async function measure(source, quantize) {
  const start = performance.now();
  const model = await loadModel(source, { quantize });
  const seconds = (performance.now() - start) / 1000;
  const [resident, peak] = [process.memoryUsage.rss(), process.resourceUsage().maxRSS * 1024];
  const estimate = (await estimateMemory(source, { quantize })).weightBytes;
  console.log(JSON.stringify({ ...model.info, seconds, resident, peak, estimate }));
}

async function report(source) {
  const megabytes = (bytes) => Math.round(bytes / 1e6).toLocaleString('en');
  console.log('| `quantize` | Load, s | Weights, MB | Estimate, MB | Against f32 | Resident, MB | Peak, MB |');
  console.log(`|${' --- |'.repeat(7)}`);
  for (const precision of ['none', 'int8', 'int4']) {
    const args = [fileURLToPath(import.meta.url), source, '--measure', precision];
    const output = await onQuietHost(() => execFileSync(process.execPath, args));
    const { seconds, parameters, weightBytes, estimate, resident, peak } = JSON.parse(output);
    const shrink = `${((4 * parameters) / weightBytes).toFixed(2)}x smaller`;
    const sizes = [megabytes(weightBytes), megabytes(estimate), shrink, megabytes(resident), megabytes(peak)];
    console.log(`| ${[precision, seconds.toFixed(2), ...sizes].join(' | ')} |`);
    if (peak > 1.3 * weightBytes + 200e6) process.exitCode = 1;
  }
}

if (values.measure) {
  await measure(positionals[0], values.measure === 'none' ? undefined : values.measure);
} else if (values.start) {
  await reportStarts(positionals, {
    threads: values.count('threads') ?? availableParallelism(),
    rounds: values.rounds,
  });
} else if (positionals[0]) {
  await report(positionals[0]);
} else {
  const folder = mkdtempSync(join(tmpdir(), 'tokenloom-load-'));
  try {
    writeModel(folder);
    await report(folder);
  } finally {
    rmSync(folder, { recursive: true });
  }
}
