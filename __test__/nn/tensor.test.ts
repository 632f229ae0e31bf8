import { execFileSync } from 'node:child_process';
import { inspect } from 'node:util';
import fc from 'fast-check';
import { ConfigError, DenseTensor as RootTensor } from 'tokenloom';
import { DenseTensor, loadSafetensors, QuantizedTensor } from 'tokenloom/nn';
import { describe, expect, test } from 'vitest';
import { expectClose, expectRefusal, fixture, readFixture } from './helpers.js';

const tensors = await loadSafetensors(fixture('nn/expected.safetensors'));
const randn = (shape, seed = 1) => DenseTensor.randn(shape, { seed });

/** The index along each axis of the value at `flat`. */
function unravel(flat, shape) {
  return shape.map((length, axis) => Math.floor(flat / shape.slice(axis + 1).reduce((a, b) => a * b, 1)) % length);
}

/** The value of `tensor` at `index`, broadcasting. */
function at(tensor, index) {
  const own = index.slice(index.length - tensor.rank);
  return tensor.data[tensor.shape.reduce((flat, length, axis) => flat * length + (length === 1 ? 0 : own[axis]), 0)];
}

describe('against PyTorch', () => {
  for (const { method, input, args, expected } of readFixture('nn/cases.json').operations) {
    const values = args.map((arg) => (arg.tensor ? tensors.get(arg.tensor) : arg));
    const shown = values.map((value) => JSON.stringify(value.shape ?? value));
    test(`[${tensors.get(input).shape}].${method}(${shown})`, async () => {
      expectClose(tensors.get(input)[method](...values), tensors.get(expected));
      if (method === 'matmul') expectClose(await tensors.get(input).matmulAsync(...values), tensors.get(expected));
    });
  }
});

describe('against index arithmetic', () => {
  const shapes = fc.array(fc.constantFrom(1, 2, 3, 17), { minLength: 1, maxLength: 3 });
  const options = { seed: 7, numRuns: 60 };

  test('any two shapes that broadcast', () => {
    const squeezes = fc.array(fc.constantFrom(0, 1, 2), { minLength: 3, maxLength: 3 });
    const property = fc.property(shapes, squeezes, fc.nat(3), (shape, squeeze, dropped) => {
      const side = (which) => shape.map((length, axis) => (squeeze[axis] === which ? 1 : length));
      const [a, b] = [randn(side(1)), randn(side(2).slice(dropped), 2)];
      const result = a.sub(b);
      expectClose(
        result,
        result.map((_, flat) => at(a, unravel(flat, result.shape)) - at(b, unravel(flat, result.shape))),
        0,
      );
    });
    fc.assert(property, options);
  });

  test('any transposition, and slices that join up again', () => {
    const property = fc.property(shapes, fc.nat(), fc.nat(), fc.nat(17), (shape, i, j, cut) => {
      const [x, first, second] = [randn(shape), i % shape.length, j % shape.length];
      const swap = (list) => list.with(first, list[second]).with(second, list[first]);
      const expected = DenseTensor.zeros(swap(shape)).map((_, flat) => at(x, swap(unravel(flat, swap(shape)))));
      expectClose(x.transpose(first, second), expected, 0);
      expectClose(DenseTensor.concat([x.slice(first, 0, cut), x.slice(first, cut)], first), x, 0);
    });
    fc.assert(property, options);
  });

  test('tensors large enough for several threads', () => {
    const [x, row] = [randn([701, 131]), randn([131], 2)];
    expectClose(
      x.mul(row),
      x.map((value, flat) => value * row.data[flat % 131]),
      0,
    );
    const transposed = x.transpose();
    expectClose(
      transposed,
      transposed.map((_, flat) => x.data[(flat % 701) * 131 + Math.floor(flat / 701)]),
      0,
    );
    expectClose(x.sum(1), x.matmul(DenseTensor.ones([131])));
    expectClose(x.softmax(0).sum(0), DenseTensor.ones([131]));
    expectClose(x.matmul(DenseTensor.eye(131)), x, 0);
  });
});

describe('making tensors', () => {
  test('from flat, nested and typed data, which is copied', () => {
    const source = new Float32Array([1, 2, 3, 4]);
    const made = [DenseTensor.from(source, [2, 2]), DenseTensor.from([[1, 2], new Int8Array([3, 4])])];
    source[0] = 9;
    for (const tensor of made)
      expect(tensor.toArray()).toEqual([
        [1, 2],
        [3, 4],
      ]);
    const { data, shape } = JSON.parse(JSON.stringify(made[0]));
    expectClose(DenseTensor.from(data, shape), made[0], 0);
    expect(DenseTensor.from(2.5).add(1).item()).toBe(3.5);
    expect(RootTensor).toBe(DenseTensor);
  });

  test('randn is normal, seeded, and does not repeat between tasks', () => {
    const x = DenseTensor.randn([100_001], { mean: 3, std: 2, seed: 5 });
    const z = x.sub(3).div(2);
    // Each bound is five standard errors.
    expect(Math.abs(z.mean().item())).toBeLessThan(0.016);
    expect(Math.abs(z.mul(z).mean().item() - 1)).toBeLessThan(0.023);
    expect(
      Math.abs(
        z
          .map((value) => Number(Math.abs(value) < 1))
          .mean()
          .item() - 0.6827,
      ),
    ).toBeLessThan(0.0074);
    expect(new Set(x.data).size).toBeGreaterThan(98_000);
    expect(randn([9], 5).data).toEqual(randn([9], 5).data);
    expect(randn([9], 5).data).not.toEqual(randn([9], 6).data);
    expect(DenseTensor.randn([9]).data).not.toEqual(DenseTensor.randn([9]).data);
  });

  test('matmulAsync reads its operands when it is called', async () => {
    const x = DenseTensor.ones([2, 2]);
    const product = x.matmulAsync(x);
    x.data.fill(0);
    expect([...(await product).data]).toEqual([2, 2, 2, 2]);
  });
});

test('tensors print readably', () => {
  expect(
    inspect(
      DenseTensor.from([
        [1, -2.5],
        [1e-5, 40],
      ]),
    ),
  ).toBe('DenseTensor [2, 2]\n  [[       1,  -2.5000],\n   [1.000e-5,       40]]');
  expect(`${DenseTensor.zeros([1000]).map((_, index) => index)}`).toBe(
    'DenseTensor [1000] [  0,   1,   2, ..., 997, 998, 999]',
  );
  expect(inspect(DenseTensor.zeros([50, 50, 50])).split('\n').length).toBeLessThan(20);
});

test('the garbage collector counts results, and frees them within a synchronous loop', () => {
  const script = `
    const { DenseTensor, QuantizedTensor } = require('tokenloom/nn');
    const x = DenseTensor.ones([1024, 1024]), before = process.memoryUsage().arrayBuffers;
    const kept = x.add(1);
    let most = 0;
    const counted = process.memoryUsage().arrayBuffers - before;
    for (let round = 0; round < 150; round++) most = Math.max(most, x.add(kept).size && process.memoryUsage().arrayBuffers);
    console.log(JSON.stringify({ counted, most }));`;
  const { counted, most } = JSON.parse(execFileSync(process.execPath, ['-e', script], { encoding: 'utf8' }));
  expect(counted).toBeGreaterThanOrEqual(4 << 20);
  // The loop makes 600 MiB.
  expect(most).toBeLessThan(400 << 20);
});

describe('QuantizedTensor', () => {
  // A block of 32 weights takes 34 or 18 bytes, and a weight is off by at most half a step, or one at the far end.
  test.each([
    ['int8', 128 / 34, 1 / 127],
    ['int4', 128 / 18, 1 / 7.9],
  ])('%s', async (type, ratio, step) => {
    const weight = randn([96, 48]);
    const quantized = QuantizedTensor.from(weight, type);
    expect(quantized.compressionRatio).toBeCloseTo(ratio, 6);
    expect(quantized.memoryBytes).toBe(Math.round((96 * 48 * 4) / ratio));
    expectClose(quantized.dequantize(), weight, weight.map(Math.abs).max().item() * step);
    // Integers up to 127, with 127 in each block, pass through the quantization of activations unchanged.
    const x = DenseTensor.zeros([2, 3, 96]).map((_, flat) => (flat % 32 === 0 ? 127 : ((flat * 37) % 255) - 127) / 128);
    expectClose(x.matmul(quantized), x.matmul(quantized.dequantize()));
    expectClose(await x.matmulAsync(quantized), x.matmul(quantized), 0);
  });

  test('any shape of matrix works', () => {
    const weight = randn([5, 3]);
    expectClose(DenseTensor.eye(5).matmul(QuantizedTensor.from(weight, 'int8')), weight, 0.02);
  });
});

describe('refusals', () => {
  const [a, b] = [DenseTensor.ones([2, 3]), DenseTensor.ones([4, 5])];
  test.each([
    ...['add', 'sub', 'mul', 'div', 'matmul'].map((method) => [() => a[method](b), [method, '[2, 3]', '[4, 5]']]),
    [() => DenseTensor.concat([a, b]), ['concat', '[2, 3]', '[4, 5]']],
    [() => a.reshape([4, -1]), ['reshape', '[2, 3]', '[4, -1]']],
    [() => a.matmul(QuantizedTensor.from(b, 'int8')), ['matmul', '[2, 3]', '[4, 5]']],
    [() => DenseTensor.ones([2, 1, 1]).matmul(DenseTensor.ones([3, 1, 1])), ['[2, 1, 1]', '[3, 1, 1]']],
    [() => DenseTensor.from([1, 2, 3], [2, 2]), ['3 values', '[2, 2]']],
    [() => DenseTensor.from([[1, 2], [3]]), ['ragged']],
    [() => DenseTensor.from([1, '2']), ["'2'"]],
    [() => DenseTensor.zeros([1e9, 1e9]), ['limit']],
    [() => DenseTensor.randn([0, 2 ** 40]), ['limit']],
    [() => DenseTensor.zeros([1e5, 1]).add(DenseTensor.zeros([1e5])), ['add', '[100000, 100000]']],
    [() => DenseTensor.zeros([1e5, 0]).matmul(DenseTensor.zeros([0, 1e5])), ['matmul', '[100000, 100000]']],
    ...[[-1], [1.5], [Number.NaN], 3, Array(2), Array(17).fill(1)].map((shape) => [
      () => DenseTensor.ones(shape),
      ['shape'],
    ]),
    [() => a.reshape([-1, -1]), ['reshape']],
    [() => a.softmax(2), ['softmax', 'axis 2']],
    [() => a.slice(0, 0.5), ['start']],
    [() => DenseTensor.zeros([0]).argmax(), ['empty']],
    [() => a.item(), ['6 values']],
    [() => a.add([1, 2, 3]), ['DenseTensor']],
    [() => a.matmul(null), ['DenseTensor']],
    [() => DenseTensor.randn([2], { sigma: 1 }), ['sigma']],
    [() => QuantizedTensor.from(a, 'int2'), ['int2']],
    [() => QuantizedTensor.from(a.div(0), 'int8'), ['can be quantized']],
    [() => QuantizedTensor.from(DenseTensor.ones([4]), 'int8'), ['[4]']],
  ])('%s', (call, parts) => expectRefusal(call, parts));

  test('an async call rejects, and a tensor whose buffer was transferred is refused', async () => {
    await expect(a.matmulAsync(b)).rejects.toThrow(ConfigError);
    const moved = DenseTensor.ones([64]);
    structuredClone(moved.data.buffer, { transfer: [moved.data.buffer] });
    expectRefusal(() => moved.add(1), ['0 values', '[64]']);
  });
});
