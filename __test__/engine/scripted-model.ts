import { loadModel } from 'tokenloom';
import { onTestFinished } from 'vitest';
import { folderWith } from '../text/helpers.js';

const SIZE = 32;
/** Control tokens, but for 7, so that a test can see that an end token is not printed. */
const FIRST_TOKENS = ['<unk>', '<s>', '</s>', '▁', 'S', 'a', 'y', '#', '<|end|>'];
const CONTROL = [0, 1, 2, 8];

function safetensors(tensors) {
  const header = {};
  let end = 0;
  for (const [name, { shape, data }] of Object.entries(tensors)) {
    header[name] = { dtype: 'F32', shape, data_offsets: [end, end + data.byteLength] };
    end += data.byteLength;
  }
  const json = Buffer.from(JSON.stringify(header));
  const parts = [new BigUint64Array([BigInt(json.length)]), ...Object.values(tensors).map(({ data }) => data)];
  const [length, ...data] = parts.map((part) => Buffer.from(part.buffer));
  return Buffer.concat([length, json, ...data]);
}

/** Layers that add nothing. A token embeds as its state, one of 32, and the head gives `logit(next token, state)`. */
export function bigramWeights(vocabulary, stateOf, logit) {
  const matrix = (value, rows = SIZE) => ({
    shape: [rows, SIZE],
    data: Float32Array.from({ length: rows * SIZE }, (_, at) => Number(value(Math.floor(at / SIZE), at % SIZE))),
  });
  const ones = { shape: [SIZE], data: new Float32Array(SIZE).fill(1) };
  const linears = ['self_attn.q', 'self_attn.k', 'self_attn.v', 'self_attn.o', 'mlp.gate', 'mlp.up', 'mlp.down'];
  return safetensors({
    'model.embed_tokens.weight': matrix((token, state) => state === stateOf(token), vocabulary),
    'lm_head.weight': matrix(logit, vocabulary),
    'model.norm.weight': ones,
    'model.layers.0.input_layernorm.weight': ones,
    'model.layers.0.post_attention_layernorm.weight': ones,
    ...Object.fromEntries(linears.map((name) => [`model.layers.0.${name}_proj.weight`, matrix(() => false)])),
  });
}

/** GPT-2's spelling of bytes. */
function spelled(bytes) {
  const isPlain = (byte) => (byte > 32 && byte < 127) || (byte > 160 && byte !== 173);
  const others = Array.from({ length: 256 }, (_, byte) => byte).filter((byte) => !isPlain(byte));
  return String.fromCharCode(...Array.from(bytes, (byte) => (isPlain(byte) ? byte : 256 + others.indexOf(byte))));
}

function tokenizer(pieces) {
  const isByteLevel = pieces.some(Buffer.isBuffer);
  const tokens = pieces.map((piece) => (Buffer.isBuffer(piece) ? spelled(piece) : piece));
  const stage = isByteLevel
    ? { type: 'ByteLevel', add_prefix_space: false, trim_offsets: false, use_regex: true }
    : { type: 'Metaspace', replacement: '▁', prepend_scheme: 'first', split: false };
  const flags = { special: true, single_word: false, lstrip: false, rstrip: false, normalized: false };
  return {
    version: '1.0',
    added_tokens: CONTROL.map((id) => ({ id, content: tokens[id], ...flags })),
    pre_tokenizer: stage,
    decoder: stage,
    model: { type: 'BPE', vocab: Object.fromEntries(tokens.map((token, id) => [token, id])), merges: [] },
  };
}

/**
 * A checkpoint that answers any prompt with `script`, over and over: ids, pieces of text, or pieces of bytes.
 * No token may come twice. Its `config.json` names 2 as the end token.
 */
export function scriptedFolder(script, files = {}) {
  const pieces = [...FIRST_TOKENS];
  const order = script.map((piece) => (typeof piece === 'number' ? piece : pieces.push(piece) - 1));
  const follows = (next, token) => next === order[(order.indexOf(token) + 1) % order.length];
  const sizes = { vocab_size: SIZE, hidden_size: SIZE, intermediate_size: SIZE, max_position_embeddings: 64 };
  const all = {
    'config.json': { model_type: 'llama', num_hidden_layers: 1, num_attention_heads: 2, eos_token_id: 2, ...sizes },
    'model.safetensors': bigramWeights(SIZE, (token) => token, follows),
    'tokenizer.json': tokenizer(pieces),
    'chat_template.jinja': '{{ messages[0].content }}<s>',
    ...files,
  };
  return folderWith(Object.fromEntries(Object.entries(all).filter(([, content]) => content !== undefined)));
}

export async function scriptedModel(script, files = {}) {
  const model = await loadModel(scriptedFolder(script, files), { threads: 1 });
  onTestFinished(() => model.dispose());
  return model;
}
