import { mkdtempSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { ConfigError } from 'tokenloom';
import { DenseTensor, loadSafetensors, saveSafetensors } from 'tokenloom/nn';
import { afterAll, expect, test } from 'vitest';
import { fixture } from './helpers.js';

const folder = mkdtempSync(join(tmpdir(), 'tensors é '));
afterAll(() => rmSync(folder, { recursive: true }));

test('every type that PyTorch saved is read as f32', async () => {
  const tensors = await loadSafetensors(fixture('nn/types.safetensors'));
  for (const type of ['float64', 'float16', 'bfloat16', 'int64', 'int32', 'int16', 'int8']) {
    expect(tensors.get(type).toArray(), type).toEqual([
      [1, 0, 3],
      [-2, 5, 96],
    ]);
  }
  expect([...tensors.get('bool').data]).toEqual([1, 0, 1, 0, 1, 1]);
  expect([tensors.get('scalar').toArray(), tensors.get('empty').shape]).toEqual([2.5, [0, 4]]);
});

test('a saved file follows the format, has ordinary permissions, and loads again', async () => {
  const path = join(folder, 'saved.safetensors');
  const tensors = new Map([
    ['__proto__', DenseTensor.from(1)],
    ['a "é"\n', DenseTensor.from([[1.5], [Number.NaN]])],
    ['none', DenseTensor.zeros([0])],
  ]);
  await saveSafetensors(pathToFileURL(path), tensors);
  const bytes = readFileSync(path);
  const start = 8 + Number(bytes.readBigUInt64LE());
  const entry = JSON.parse(bytes.toString('utf8', 8, start))['a "é"\n'];
  expect([entry.dtype, entry.shape, bytes.readFloatLE(start + entry.data_offsets[0])]).toEqual(['F32', [2, 1], 1.5]);
  writeFileSync(join(folder, 'plain'), '');
  expect(statSync(path).mode).toBe(statSync(join(folder, 'plain')).mode);
  expect(await loadSafetensors(path)).toEqual(tensors);
  await saveSafetensors(path, {});
  expect((await loadSafetensors(path)).size).toBe(0);
});

test('a refused save leaves the old file and nothing else', async () => {
  const path = join(folder, 'kept.safetensors');
  await saveSafetensors(path, { a: DenseTensor.ones([2]) });
  const before = [readdirSync(folder), readFileSync(path)];
  for (const tensors of [{ a: [1, 2] }, { __metadata__: DenseTensor.ones([1]) }, DenseTensor.ones([1]), null]) {
    await expect(saveSafetensors(path, tensors)).rejects.toThrow(ConfigError);
  }
  for (const target of [folder, join(folder, 'missing', 'a.safetensors'), '', 5]) {
    await expect(saveSafetensors(target, {})).rejects.toThrow(ConfigError);
  }
  expect([readdirSync(folder), readFileSync(path)]).toEqual(before);
});

test('a missing or cut file is a typed error', async () => {
  const path = join(folder, 'cut.safetensors');
  await expect(loadSafetensors(path)).rejects.toMatchObject({ name: 'ModelLoadError', code: 'NOT_FOUND' });
  writeFileSync(path, readFileSync(fixture('nn/types.safetensors')).subarray(0, -5));
  await expect(loadSafetensors(path)).rejects.toMatchObject({ name: 'ModelLoadError', code: 'CORRUPT_FILE' });
});
