import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { loadModel } from 'tokenloom';
import { loadSafetensors, saveSafetensors } from 'tokenloom/nn';
import { expect, onTestFinished, vi } from 'vitest';
import { folderWith } from '../text/helpers.js';

export { failure, folderWith } from '../text/helpers.js';

export const fixture = (name) => join(import.meta.dirname, '../fixtures/models', name);
export const readFixture = (name) => JSON.parse(readFileSync(fixture(name), 'utf8'));
export const tiny = (name) => fixture(`tiny/${name}`);
export const { ids, cases } = readFixture('tiny/cases.json');

/** A folder with a case's weights and its config, changed by `fields`, and with `files` on top. */
export function checkpoint(name, fields = {}, files = {}) {
  const config = { ...cases[name].configs[0], ...fields };
  return folderWith({ 'config.json': config, ...files }, `../models/tiny/${cases[name].checkpoint}`);
}

/** The same, after `edit` has changed the map of its tensors. They are saved as F32. */
export async function editedCheckpoint(name, edit, fields = {}) {
  const file = join(checkpoint(name, fields), 'model.safetensors');
  const tensors = await loadSafetensors(file);
  edit(tensors);
  await saveSafetensors(file, tensors);
  return join(file, '..');
}

/** A GGUF file of the fixtures, after `edit` has changed its bytes. `after(text)` is the position that follows a name. */
export function editedGguf(name, edit) {
  const bytes = readFileSync(tiny(`gguf/${name}.gguf`));
  const after = (text) => {
    expect(bytes.includes(text)).toBe(true);
    return bytes.indexOf(text) + text.length;
  };
  edit(bytes, after);
  return join(folderWith({ 'model.gguf': bytes }), 'model.gguf');
}

/** A copy of the GGUF file at `path` with more keys, whose values are strings or 32-bit floats. */
export function ggufWithKeys(path, keys) {
  const number = (Type, value) => Buffer.from(Type.of(value).buffer);
  const text = (value) => Buffer.concat([number(BigUint64Array, BigInt(Buffer.byteLength(value))), Buffer.from(value)]);
  const entry = ([key, value]) =>
    typeof value === 'string'
      ? Buffer.concat([text(key), number(Uint32Array, 8), text(value)])
      : Buffer.concat([text(key), number(Uint32Array, 6), number(Float32Array, value)]);
  const [bytes, entries] = [readFileSync(path), Object.entries(keys).map(entry)];
  // The tensors must stay on multiples of 32.
  const spare = -Buffer.concat([...entries, entry(['filler', ''])]).length & 31;
  entries.push(entry(['filler', ' '.repeat(spare)]));
  bytes.writeUInt32LE(bytes.readUInt32LE(16) + entries.length, 16);
  const whole = Buffer.concat([bytes.subarray(0, 24), ...entries, bytes.subarray(24)]);
  return join(folderWith({ 'model.gguf': whole }), 'model.gguf');
}

/** The messages of the process's warnings from now to the end of the test. */
export function watchWarnings() {
  const messages = [];
  const spy = vi.spyOn(process, 'emitWarning').mockImplementation((message) => messages.push(message));
  onTestFinished(() => spy.mockRestore());
  return messages;
}

export async function withModel(source, options, use) {
  const model = await loadModel(source, { kvType: 'f32', threads: 1, ...options });
  try {
    return await use(model);
  } finally {
    await model.dispose();
  }
}

export const logitsOf = (source, options = {}, tokens = ids) =>
  withModel(source, options, async (model) => (await model.forward(tokens)).data);

/** The logits of transformers for the first `length` ids. */
export async function reference(name, length = ids.length) {
  const all = await loadSafetensors(tiny(`logits/${name}.safetensors`));
  const { data, shape } = all.get(`${length}`) ?? all.get(`${ids.length}`);
  return data.subarray(0, length * shape[1]);
}

/** The largest difference, as a share of the largest expected value. */
export function distance(actual, expected) {
  expect(actual.length).toBe(expected.length);
  const largest = (values) => values.reduce((most, value) => Math.max(most, Math.abs(value)), 0);
  return largest(expected.map((value, index) => value - actual[index])) / largest(expected);
}

export async function expectReference(source, name, length = ids.length) {
  const logits = await logitsOf(source, {}, ids.slice(0, length));
  expect(distance(logits, await reference(name, length))).toBeLessThan(1e-4);
}
