// Loads a checkpoint: `node examples/04-pretrained.mjs openai-community/gpt2`.
// Without an argument it first writes a small Llama folder, which shows the names and shapes of the weights.
import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { loadModel } from 'tokenloom';
import { DenseTensor, loadSafetensors, saveSafetensors } from 'tokenloom/nn';
import { source } from './open-model.mjs';

async function writeCheckpoint(folder) {
  const [vocab, hidden, intermediate, heads, kvHeads] = [256, 64, 128, 4, 2];
  const kv = (hidden / heads) * kvHeads;
  // Checkpoints store a matrix as [out, in].
  const shapes = {
    'model.embed_tokens.weight': [vocab, hidden],
    'model.layers.0.input_layernorm.weight': [hidden],
    'model.layers.0.self_attn.q_proj.weight': [hidden, hidden],
    'model.layers.0.self_attn.k_proj.weight': [kv, hidden],
    'model.layers.0.self_attn.v_proj.weight': [kv, hidden],
    'model.layers.0.self_attn.o_proj.weight': [hidden, hidden],
    'model.layers.0.post_attention_layernorm.weight': [hidden],
    'model.layers.0.mlp.gate_proj.weight': [intermediate, hidden],
    'model.layers.0.mlp.up_proj.weight': [intermediate, hidden],
    'model.layers.0.mlp.down_proj.weight': [hidden, intermediate],
    'model.norm.weight': [hidden],
    'lm_head.weight': [vocab, hidden],
  };
  const tensors = Object.entries(shapes).map(([name, shape], seed) => [
    name,
    DenseTensor.randn(shape, { std: 0.2, seed }),
  ]);
  await saveSafetensors(join(folder, 'model.safetensors'), new Map(tensors));
  const config = {
    model_type: 'llama',
    vocab_size: vocab,
    hidden_size: hidden,
    intermediate_size: intermediate,
    num_hidden_layers: 1,
    num_attention_heads: heads,
    num_key_value_heads: kvHeads,
    max_position_embeddings: 128,
  };
  await writeFile(join(folder, 'config.json'), JSON.stringify(config));
}

async function run(path, prompt) {
  const model = await loadModel(path);
  console.log(model.info);
  const { text, tokens } = await model.generate(prompt, { maxNewTokens: 20 });
  console.log(text || tokens.join(' '));
  await model.dispose();
}

if (source) {
  await run(source, 'The future of AI');
} else {
  const folder = await mkdtemp(join(tmpdir(), 'tiny-llama-'));
  try {
    await writeCheckpoint(folder);
    for (const [name, tensor] of await loadSafetensors(folder)) console.log(name, tensor.shape);
    await run(folder, [1, 2, 3]); // The folder has no tokenizer, so the prompt is ids.
  } finally {
    await rm(folder, { recursive: true });
  }
}
