// Writes a Q4_0 GGUF file with the shape of TinyLlama-1.1B and seeded random weights. Speed depends on shapes and
// formats, not on values, so it stands in for a download.
import { createCipheriv } from 'node:crypto';
import { closeSync, mkdirSync, openSync, renameSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';

const SIZE = { hidden: 2048, inner: 5632, layers: 22, heads: 32, kvHeads: 4, vocab: 32_000, context: 8192 };
const VALUE = { u32: 4, i32: 5, f32: 6, string: 8, array: 9 };
/** GGUF's type id, the block's size, and the place and f16 bits of a scale that keeps activations in range. */
const F32 = { id: 0, weights: 1, bytes: 4 };
const Q4_0 = { id: 2, weights: 32, bytes: 18, scaleAt: 0, scale: 0x1c00 };
const Q6_K = { id: 14, weights: 256, bytes: 210, scaleAt: 208, scale: 0x0100 };

const bytesOf = (Type, ...values) => Buffer.from(Type.from(values).buffer);
const u64 = (value) => bytesOf(BigUint64Array, BigInt(value));
const encoders = {
  u32: (value) => bytesOf(Uint32Array, value),
  i32: (value) => bytesOf(Int32Array, value),
  f32: (value) => bytesOf(Float32Array, value),
  string: (value) => Buffer.concat([u64(Buffer.byteLength(value)), Buffer.from(value)]),
};

function entry([key, type, value]) {
  const head = Array.isArray(value) ? [encoders.u32(VALUE.array), encoders.u32(VALUE[type]), u64(value.length)] : [];
  const body = Array.isArray(value) ? value.map(encoders[type]) : [encoders.u32(VALUE[type]), encoders[type](value)];
  return Buffer.concat([encoders.string(key), ...head, ...body]);
}

function metadata() {
  const bytes = Array.from({ length: 256 }, (_, byte) => `<0x${byte.toString(16).toUpperCase().padStart(2, '0')}>`);
  const tokens = ['<unk>', '<s>', '</s>', ...bytes, '▁'];
  for (let word = 0; tokens.length < SIZE.vocab; word++) tokens.push(`▁${word.toString(36)}`);
  const kind = (id) => (id === 0 ? 2 : id < 3 ? 3 : id < 259 ? 6 : 1);
  return [
    ['general.architecture', 'string', 'llama'],
    ['llama.context_length', 'u32', SIZE.context],
    ['llama.embedding_length', 'u32', SIZE.hidden],
    ['llama.feed_forward_length', 'u32', SIZE.inner],
    ['llama.block_count', 'u32', SIZE.layers],
    ['llama.attention.head_count', 'u32', SIZE.heads],
    ['llama.attention.head_count_kv', 'u32', SIZE.kvHeads],
    ['llama.attention.layer_norm_rms_epsilon', 'f32', 1e-5],
    ['tokenizer.ggml.model', 'string', 'llama'],
    ['tokenizer.ggml.tokens', 'string', tokens],
    ['tokenizer.ggml.scores', 'f32', tokens.map((_, id) => -id)],
    ['tokenizer.ggml.token_type', 'i32', tokens.map((_, id) => kind(id))],
    ['tokenizer.ggml.bos_token_id', 'u32', 1],
    ['tokenizer.ggml.eos_token_id', 'u32', 2],
  ];
}

/** Name, format and dimensions, inputs first. As in published Q4_0 files, the output head is Q6_K. */
function tensors() {
  const { hidden, inner, vocab } = SIZE;
  const kv = (hidden / SIZE.heads) * SIZE.kvHeads;
  const layer = (index) =>
    [
      ['attn_norm', F32, [hidden]],
      ['attn_q', Q4_0, [hidden, hidden]],
      ['attn_k', Q4_0, [hidden, kv]],
      ['attn_v', Q4_0, [hidden, kv]],
      ['attn_output', Q4_0, [hidden, hidden]],
      ['ffn_norm', F32, [hidden]],
      ['ffn_gate', Q4_0, [hidden, inner]],
      ['ffn_up', Q4_0, [hidden, inner]],
      ['ffn_down', Q4_0, [inner, hidden]],
    ].map(([name, ...rest]) => [`blk.${index}.${name}`, ...rest]);
  return [
    ['token_embd', Q4_0, [hidden, vocab]],
    ...Array.from({ length: SIZE.layers }, (_, index) => layer(index)).flat(),
    ['output_norm', F32, [hidden]],
    ['output', Q6_K, [hidden, vocab]],
  ];
}

const byteLength = (format, dimensions) => (dimensions.reduce((a, b) => a * b) / format.weights) * format.bytes;

function weights(noise, format, length) {
  if (format === F32) return Buffer.from(new Float32Array(length / 4).fill(1).buffer);
  const data = noise.update(Buffer.alloc(length));
  for (let at = format.scaleAt; at < length; at += format.bytes) {
    data.writeUInt16LE(format.scale | (data.readUInt16LE(at) & 0x8000), at);
  }
  return data;
}

export function writeRandomModel(path) {
  const [entries, list] = [metadata(), tensors()];
  const header = [Buffer.from('GGUF'), encoders.u32(3), u64(list.length), u64(entries.length), ...entries.map(entry)];
  // Every tensor's size is a multiple of GGUF's alignment of 32, so only the header needs padding.
  let offset = 0;
  for (const [name, format, dimensions] of list) {
    header.push(encoders.string(`${name}.weight`), encoders.u32(dimensions.length), ...dimensions.map(u64));
    header.push(encoders.u32(format.id), u64(offset));
    offset += byteLength(format, dimensions);
  }
  const head = Buffer.concat(header);
  const noise = createCipheriv('aes-128-ctr', Buffer.alloc(16), Buffer.alloc(16));
  mkdirSync(dirname(path), { recursive: true });
  const file = openSync(`${path}.partial`, 'w');
  writeFileSync(file, Buffer.concat([head], Math.ceil(head.length / 32) * 32));
  for (const [, format, dimensions] of list)
    writeFileSync(file, weights(noise, format, byteLength(format, dimensions)));
  closeSync(file);
  renameSync(`${path}.partial`, path);
}
