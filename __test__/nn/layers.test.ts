import fc from 'fast-check';
import { OutOfMemoryError } from 'tokenloom';
import {
  DenseTensor,
  FeedForward,
  LayerNorm,
  loadSafetensors,
  MultiHeadAttention,
  QuantizedTensor,
  RMSNorm,
  RoPE,
  SparseAttention,
  SparseMask,
} from 'tokenloom/nn';
import { describe, expect, test } from 'vitest';
import { expectClose, expectRefusal, fixture, readFixture } from './helpers.js';

const t = Object.fromEntries(await loadSafetensors(fixture('nn/expected.safetensors')));
const { x, wq, wk, wv, wo, gate, up, down } = t;
const rope = new RoPE(40, 1005, 500);
const config = { wq, wk, wv, wo, numHeads: 4, numKeyValueHeads: 2, rope: new RoPE(10, 37, 500) };
const attention = new MultiHeadAttention(config);

function maskOf(seqLen, { window, sinks, blockSize, blocks, causal }) {
  return window
    ? SparseMask.slidingWindow(seqLen, window, causal, { sinks })
    : SparseMask.blockSparse(seqLen, blockSize, blocks, causal);
}

describe('against PyTorch', () => {
  const bothWays = SparseMask.slidingWindow(37, 5, false);
  test.each([
    ['rms', new RMSNorm(t['norm.weight'], 0.01), [x]],
    ['layer_norm', new LayerNorm(t['norm.weight'], t['norm.bias']), [x]],
    ['rope', rope, [t['rope.x']]],
    ['rope.offset', rope, [t['rope.x'], { offset: 1000 }]],
    ['swiglu', FeedForward.swiglu(gate, up, down), [x]],
    ['geglu', FeedForward.geglu(gate, up, down), [x]],
    ['standard', FeedForward.standard(up, down), [x]],
    ['mha.plain', new MultiHeadAttention({ wq, wk: t['wk.full'], wv: t['wv.full'], wo, numHeads: 4 }), [x]],
    ['mha.causal', attention, [x]],
    ['mha.full', attention, [x, { causal: false }]],
    ['mha.window', attention, [x, { mask: SparseMask.slidingWindow(37, 5, true) }]],
    ['mha.window', attention, [x, { mask: bothWays, causal: true }]],
    ['mha.both_ways', attention, [x, { mask: bothWays }]],
    ['mha.both_ways', attention, [x, { mask: bothWays.toDense(), causal: false }]],
    ['mha.bias', attention, [x, { mask: t['bias.heads'], causal: false }]],
    ['mha.padding', attention, [x, { mask: t['bias.padding'] }]],
  ])('%s', async (name, layer, call) => {
    expectClose(layer.forward(...call), t[name]);
    expectClose(await layer.forwardAsync(...call), layer.forward(...call), 0);
    const out = DenseTensor.full(t[name].shape, Number.NaN);
    expect(layer.forwardInto(out, ...call)).toBe(out);
    expectClose(out, layer.forward(...call), 0);
  });

  test.each(readFixture('nn/cases.json').masks.map((rule, index) => [rule, index]))(
    'sparse attention %j',
    (rule, index) => {
      const mask = maskOf(70, rule);
      expectClose(new SparseAttention(mask).forward(t.q, t.k, t.v), t[`sparse${index}`]);
      expect([mask.nnz, mask.sparsity]).toEqual([rule.nnz, 1 - rule.nnz / 4900]);
    },
  );
});

test('sparse attention equals dense attention under the same mask', () => {
  const size = (max) => fc.integer({ min: 1, max });
  const rules = fc.oneof(
    fc.record({ causal: fc.boolean(), window: size(80), sinks: fc.oneof(fc.constant(0), size(40)) }),
    fc.record({ causal: fc.boolean(), blockSize: size(40), blocks: size(4) }),
  );
  const property = fc.property(size(140), fc.constantFrom(1, 7, 16, 40), rules, (seqLen, headDim, rule) => {
    const sees = (i, j) => {
      const behind = Math.floor(i / rule.blockSize) - Math.floor(j / rule.blockSize);
      const near = rule.window ? Math.abs(i - j) < rule.window || j < rule.sinks : behind >= 0 && behind < rule.blocks;
      return near && (j <= i || !rule.causal);
    };
    const dense = DenseTensor.zeros([seqLen, seqLen]).map((_, at) =>
      sees(Math.floor(at / seqLen), at % seqLen) ? 0 : -Infinity,
    );
    const [q, k, v] = [1, 2, 3].map((seed) => DenseTensor.randn([2, 2, seqLen, headDim], { seed }));
    const expected = q.matmul(k.transpose()).div(Math.sqrt(headDim)).add(dense).softmax().matmul(v);
    const mask = maskOf(seqLen, rule);
    expectClose(new SparseAttention(mask).forward(q, k, v), expected);
    expectClose(mask.toDense(), dense, 0);
    expect(mask.allows(seqLen - 1, seqLen >> 1)).toBe(sees(seqLen - 1, seqLen >> 1));
  });
  fc.assert(property, { seed: 3, numRuns: 60 });
});

test('softmaxInto gives the bits of softmax along any axis, whatever the output held', () => {
  const out = DenseTensor.full(x.shape, Number.NaN);
  for (const axis of [0, 1, -1]) expectClose(x.softmaxInto(out, axis), x.softmax(axis), 0);
  expect(DenseTensor.zeros([0, 3]).softmaxInto(DenseTensor.zeros([0, 3])).shape).toEqual([0, 3]);
});

test('a sequence whose seq x seq scores would take 160 GB runs', () => {
  const seqLen = 200_000;
  const zeros = DenseTensor.zeros([1, 1, seqLen, 1]);
  const out = new SparseAttention(SparseMask.slidingWindow(seqLen, 4, true)).forward(
    zeros,
    zeros,
    zeros.map((_, at) => at),
  );
  // Equal scores average the last four positions.
  expect(out.data[seqLen - 1]).toBe(seqLen - 2.5);
});

test('layers take quantized weights, an input without a batch axis, and an empty one', () => {
  const quantized = [gate, up, down].map((weight) => QuantizedTensor.from(weight, 'int8'));
  const expected = x.matmul(quantized[0]).activate('silu').mul(x.matmul(quantized[1])).matmul(quantized[2]);
  expectClose(FeedForward.swiglu(...quantized).forward(x), expected);
  expectClose(attention.forward(x.slice(0, 1).reshape([37, 24])), t['mha.causal'].slice(0, 1).reshape([37, 9]));
  expect(attention.forward(DenseTensor.zeros([2, 0, 24])).shape).toEqual([2, 0, 9]);
});

describe('refusals', () => {
  test('a mask tensor whose scores would take terabytes', () => {
    const one = DenseTensor.ones([1, 1]);
    const narrow = new MultiHeadAttention({ wq: one, wk: one, wv: one, wo: one, numHeads: 1 });
    expectRefusal(() => narrow.forward(DenseTensor.zeros([1e6, 1]), { mask: one }), ['mask tensor'], OutOfMemoryError);
  });

  const wrong = DenseTensor.ones([2, 5, 7]);
  test.each([
    [() => new RMSNorm(t['norm.weight']).forward(wrong), ['RMSNorm', '[2, 5, 7]', '[24]']],
    [() => new RMSNorm(t['norm.weight']).forwardInto(wrong, x), ['[2, 37, 24]', 'output of shape [2, 5, 7]']],
    [() => new RMSNorm(t['norm.weight']).forwardInto(x.reshape(x.shape), x), ['shares its data']],
    [() => rope.forwardInto(x.data, x), ['forwardInto', 'DenseTensor']],
    [() => wrong.softmaxInto(wrong), ['shares its data']],
    [() => new RMSNorm(wq), ['RMSNorm', '[24, 40]']],
    [() => new RMSNorm(t['norm.weight'], -1), ['eps']],
    [() => new LayerNorm(t['norm.weight'], DenseTensor.ones([3])), ['LayerNorm', '[3]', '[24]']],
    [() => rope.forward(wrong), ['RoPE', '[2, 5, 7]', '40]']],
    [() => rope.forward(t['rope.x'], { offset: 1001 }), ['1006', '1005']],
    [() => new RoPE(7, 8), ['even']],
    [() => new RoPE(2 ** 40, 8), ['headDim']],
    [() => new RoPE(8, 8, 0), ['theta']],
    [() => FeedForward.swiglu(gate, up, down).forward(wrong), ['FeedForward', '[2, 5, 7]', '[24, 50]']],
    [() => FeedForward.swiglu(gate, up, down.transpose()), ['FeedForward', '[24, 50]', '[9, 50]']],
    [() => FeedForward.swiglu(undefined, up, down), ['gate']],
    [() => attention.forward(wrong), ['MultiHeadAttention', '[2, 5, 7]', '[24, 40]']],
    [() => attention.forward(x, { mask: SparseMask.slidingWindow(8, 2) }), ['[2, 37, 24]', '[8, 8]']],
    [() => attention.forward(x, { mask: wrong }), ['[2, 5, 7]', '[2, 4, 37, 37]']],
    [() => attention.forward(x, { casual: true }), ['casual']],
    [() => new MultiHeadAttention({ ...config, numHeads: 6 }), ['[24, 40]', '6 heads']],
    [() => new MultiHeadAttention({ ...config, numKeyValueHeads: 3 }), ['cannot share 3']],
    [() => new MultiHeadAttention({ ...config, numKeyValueHeads: 4 }), ['wk', '[24, 20]', '[24, 40]']],
    [() => new MultiHeadAttention({ ...config, rope }), ['RoPE', '40']],
    [() => new SparseAttention(SparseMask.slidingWindow(9, 2)).forward(t.q, t.k, t.v), ['[1, 4, 70, 6]', '[9, 9]']],
    [
      () => new SparseAttention(SparseMask.slidingWindow(70, 2)).forward(t.k, t.q, t.q),
      ['[1, 2, 70, 6]', '[1, 4, 70, 6]'],
    ],
    [() => SparseMask.slidingWindow(8, 0), ['window']],
    [() => SparseMask.blockSparse(1e15, 4, 2), ['seqLen']],
    [() => SparseMask.slidingWindow(1e6, 4).toDense(), ['limit']],
  ])('%s', (call, parts) => expectRefusal(call, parts));
});
