// What adapters cost a batch: node benches/adapters.mjs 1.1B-MODEL.gguf [--rounds 5]
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { basename, join } from 'node:path';
import { loadModel } from 'tokenloom';
import { DenseTensor, saveSafetensors } from 'tokenloom/nn';
import { commandLine, print, rounded, takeTurns, withSpread } from './measure.mjs';

const flags = commandLine();
const [RANK, ADAPTERS, NEW_TOKENS] = [16, 4, flags.quick ? 2 : 32];
// TinyLlama's shape.
const [LAYERS, HIDDEN, KEYS, INNER] = [22, 2048, 256, 5632];
const MODULES = {
  'self_attn.q_proj': [HIDDEN, HIDDEN],
  'self_attn.k_proj': [KEYS, HIDDEN],
  'self_attn.v_proj': [KEYS, HIDDEN],
  'self_attn.o_proj': [HIDDEN, HIDDEN],
  'mlp.gate_proj': [INNER, HIDDEN],
  'mlp.up_proj': [INNER, HIDDEN],
  'mlp.down_proj': [HIDDEN, INNER],
};

async function loadRandomAdapters(model) {
  const [folder, tensors] = [mkdtempSync(join(tmpdir(), 'tokenloom-adapter-')), new Map()];
  const random = (shape) => DenseTensor.randn(shape, { seed: tensors.size, std: 0.01 });
  for (let layer = 0; layer < LAYERS; layer++) {
    for (const [module, [rows, cols]] of Object.entries(MODULES)) {
      const name = `base_model.model.model.layers.${layer}.${module}`;
      tensors.set(`${name}.lora_A.weight`, random([RANK, cols])).set(`${name}.lora_B.weight`, random([rows, RANK]));
    }
  }
  try {
    writeFileSync(join(folder, 'adapter_config.json'), JSON.stringify({ peft_type: 'LORA', lora_alpha: RANK }));
    await saveSafetensors(join(folder, 'adapter_model.safetensors'), tensors);
    // Each load has memory of its own, as different adapters would.
    return await Promise.all(Array.from({ length: ADAPTERS }, () => model.loadAdapter(folder)));
  } finally {
    rmSync(folder, { recursive: true });
  }
}

const model = await loadModel(flags.positionals[0], { prefixCache: false });
const adapters = await loadRandomAdapters(model);

async function speed(streams, choices) {
  const [start, config] = [performance.now(), { maxNewTokens: NEW_TOKENS, ignoreEos: true, speculate: false }];
  const run = (_, index) => model.generate([300 + index], { ...config, adapter: choices[index % ADAPTERS] });
  await Promise.all(Array.from({ length: streams }, run));
  return (1000 * streams * NEW_TOKENS) / (performance.now() - start);
}

const results = [];
for (const streams of [1, 8]) {
  const [base, adapted] = await takeTurns(flags.rounds, [() => speed(streams, []), () => speed(streams, adapters)]);
  results.push({ streams, base, adapted });
}
const { kernel, threads } = model.info;
const method = `Tokens/s in all on ${basename(flags.positionals[0], '.gguf')}, with adapters of rank ${RANK} on every matrix of every layer; ${threads} threads, ${kernel} kernels. The median and range of ${flags.rounds} rounds taken in turns.`;
print(flags, method, results, {
  Streams: ({ streams }) => (streams === 1 ? 'One, on one adapter' : `${streams}, on ${ADAPTERS} adapters`),
  'The base': (result) => withSpread(result.base),
  'With adapters': (result) => withSpread(result.adapted),
  Share: (result) => `${rounded((100 * result.adapted.median) / result.base.median)}%`,
});
await model.dispose();
