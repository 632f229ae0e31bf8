// Writes a GGUF file with the shape of a real model and seeded random weights. Speed depends on shapes and formats,
// not on values, so it stands in for a download.
import { createCipheriv } from 'node:crypto';
import { closeSync, mkdirSync, openSync, renameSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';

const ALIGNMENT = 32;
const CHUNK_BLOCKS = 1 << 18;
const VALUE = { u32: 4, i32: 5, f32: 6, bool: 7, string: 8, array: 9 };
/**
 * GGUF's type id, the block's size, the place of its f16 scale, and the deviation of random bytes under a scale of 1.
 * `centre` is the scale of the minimums, as a multiple of that one, that makes the weights' mean zero.
 */
const FORMATS = {
  F32: { id: 0, weights: 1, bytes: 4 },
  BF16: { id: 30, weights: 1, bytes: 2 },
  Q4_0: { id: 2, weights: 32, bytes: 18, scaleAt: 0, spread: 4.6 },
  Q5_0: { id: 6, weights: 32, bytes: 22, scaleAt: 0, spread: 9.2 },
  Q8_0: { id: 8, weights: 32, bytes: 34, scaleAt: 0, spread: 74 },
  Q4_K: { id: 12, weights: 256, bytes: 144, scaleAt: 0, spread: 260, centre: 7.5 },
  Q5_K: { id: 13, weights: 256, bytes: 176, scaleAt: 0, spread: 530, centre: 15.5 },
  Q6_K: { id: 14, weights: 256, bytes: 210, scaleAt: 208, spread: 1370 },
  MXFP4: { id: 39, weights: 32, bytes: 17, spread: 2.9 },
};

const bytesOf = (Type, ...values) => Buffer.from(Type.from(values).buffer);
const u64 = (value) => bytesOf(BigUint64Array, BigInt(value));
const encoders = {
  u32: (value) => bytesOf(Uint32Array, value),
  i32: (value) => bytesOf(Int32Array, value),
  f32: (value) => bytesOf(Float32Array, value),
  bool: (value) => Buffer.of(Number(value)),
  string: (value) => Buffer.concat([u64(Buffer.byteLength(value)), Buffer.from(value)]),
};

function entry([key, type, value]) {
  const head = Array.isArray(value) ? [encoders.u32(VALUE.array), encoders.u32(VALUE[type]), u64(value.length)] : [];
  const body = Array.isArray(value) ? value.map(encoders[type]) : [encoders.u32(VALUE[type]), encoders[type](value)];
  return Buffer.concat([encoders.string(key), ...head, ...body]);
}

function metadata({ architecture, vocab, integers, floats, others = {} }) {
  const bytes = Array.from({ length: 256 }, (_, byte) => `<0x${byte.toString(16).toUpperCase().padStart(2, '0')}>`);
  const tokens = ['<unk>', '<s>', '</s>', ...bytes, '▁'];
  for (let word = 0; tokens.length < vocab; word++) tokens.push(`▁${word.toString(36)}`);
  const kind = (id) => (id === 0 ? 2 : id < 3 ? 3 : id < 259 ? 6 : 1);
  const keys = (values, typeOf) =>
    Object.entries(values).map(([key, value]) => [`${architecture}.${key}`, typeOf(value), value]);
  return [
    ['general.architecture', 'string', architecture],
    ...keys(integers, (value) => (Array.isArray(value) ? 'i32' : 'u32')),
    ...keys(floats, () => 'f32'),
    ...keys(others, (value) => (typeof value === 'string' ? 'string' : 'bool')),
    ['tokenizer.ggml.model', 'string', 'llama'],
    ['tokenizer.ggml.tokens', 'string', tokens],
    ['tokenizer.ggml.scores', 'f32', tokens.map((_, id) => -id)],
    ['tokenizer.ggml.token_type', 'i32', tokens.map((_, id) => kind(id))],
    ['tokenizer.ggml.bos_token_id', 'u32', 1],
    ['tokenizer.ggml.eos_token_id', 'u32', 2],
  ];
}

/** The bits of a positive f16. */
function half(value) {
  const exponent = Math.max(-14, Math.floor(Math.log2(value)));
  return ((exponent + 14) << 10) + Math.round(value * 2 ** (10 - exponent));
}

/** Makes blocks of noise into weights of about this deviation, in place. */
function tame(data, format, deviation) {
  const { bytes, scaleAt, spread, centre } = format;
  if (format.weights === 1) {
    const float = new Float32Array(1);
    const bits = new Uint8Array(float.buffer);
    for (let at = 0; at < data.length; at += bytes) {
      float[0] = (data.readInt16LE(at) / 32_768) * Math.sqrt(3) * deviation;
      for (let byte = 0; byte < bytes; byte++) data[at + byte] = bits[4 - bytes + byte];
    }
    return;
  }
  const scale = deviation / spread;
  const [exponent, scaleBits, minimumBits] = [
    127 + Math.round(Math.log2(scale)),
    half(scale),
    half(scale * (centre ?? 1)),
  ];
  for (let at = 0; at < data.length; at += bytes) {
    if (scaleAt === undefined) data[at] = exponent;
    else if (centre) data.writeUInt32LE(scaleBits | (minimumBits << 16), at);
    else data.writeUInt16LE(scaleBits | (data.readUInt16LE(at + scaleAt) & 0x8000), at + scaleAt);
  }
}

const blockCount = (format, dimensions) => dimensions.reduce((a, b) => a * b) / format.weights;
const padding = (length) => -length & (ALIGNMENT - 1);

function writeTensor(file, noise, [, formatName, dimensions, { deviation = 0.02, value } = {}]) {
  const format = FORMATS[formatName];
  const blocks = blockCount(format, dimensions);
  if (value)
    writeFileSync(
      file,
      Float32Array.from({ length: blocks }, (_, index) => value(index)),
    );
  for (let left = value ? 0 : blocks; left > 0; left -= CHUNK_BLOCKS) {
    const data = noise.update(Buffer.alloc(Math.min(left, CHUNK_BLOCKS) * format.bytes));
    tame(data, format, deviation);
    writeFileSync(file, data);
  }
  writeFileSync(file, Buffer.alloc(padding(blocks * format.bytes)));
}

/** `shape` comes from one of `SHAPES`. */
export function writeRandomModel(path, shape) {
  const [entries, { tensors }] = [metadata(shape), shape];
  const header = [
    Buffer.from('GGUF'),
    encoders.u32(3),
    u64(tensors.length),
    u64(entries.length),
    ...entries.map(entry),
  ];
  let offset = 0;
  for (const [name, formatName, dimensions] of tensors) {
    const format = FORMATS[formatName];
    header.push(encoders.string(name), encoders.u32(dimensions.length), ...dimensions.map(u64));
    header.push(encoders.u32(format.id), u64(offset));
    const length = blockCount(format, dimensions) * format.bytes;
    offset += length + padding(length);
  }
  const head = Buffer.concat(header);
  const noise = createCipheriv('aes-128-ctr', Buffer.alloc(16), Buffer.alloc(16));
  mkdirSync(dirname(path), { recursive: true });
  const file = openSync(`${path}.partial`, 'w');
  writeFileSync(file, Buffer.concat([head], head.length + padding(head.length)));
  for (const tensor of tensors) writeTensor(file, noise, tensor);
  closeSync(file);
  renameSync(`${path}.partial`, path);
}
