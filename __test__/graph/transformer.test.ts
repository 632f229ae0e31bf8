import { copyFileSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import fc from 'fast-check';
import { ConfigError, OutOfMemoryError } from 'tokenloom';
import { Graph, GraphTransformer } from 'tokenloom/graph';
import { DenseTensor, loadSafetensors, saveSafetensors } from 'tokenloom/nn';
import { afterAll, describe, expect, test } from 'vitest';
import { expectClose, expectRefusal, fixture, readFixture } from '../nn/helpers.js';

const tensors = await loadSafetensors(fixture('graph/expected.safetensors'));

function arraysOf(model, index) {
  const [features, ends, edgeFeatures] = ['x', 'edge_index', 'edge_attr'].map((key) =>
    tensors.get(`${model}.${index}.${key}`),
  );
  const [sources, targets] = ends.toArray();
  return { features, sources, targets, edgeFeatures };
}

describe.each(['plain', 'weights', 'edge-features', 'averaged', 'bare'])('the model %s', async (name) => {
  const net = await GraphTransformer.load(fixture(`graph/${name}`));
  const graphs = [0, 1, 2].map((index) => Graph.fromArrays(arraysOf(name, index)));

  test.each(['directed', 'undirected'])('matches PyTorch Geometric on %s graphs', async (kind) => {
    for (const index of [0, 1, 2]) {
      const graph = Graph.fromArrays({ ...arraysOf(name, index), directed: kind === 'directed' });
      expectClose(await net.forward(graph), tensors.get(`${name}.${index}.${kind}`));
    }
  });

  test.each(['mean', 'sum', 'max'])('pools by %s as PyTorch Geometric does', async (pool) => {
    const pooled = await net.forward([Graph.directed(), ...graphs], { pool });
    expectClose(pooled, DenseTensor.concat([DenseTensor.zeros([1, 5]), tensors.get(`${name}.${pool}`)]));
  });

  test('gives the same bits alone and in a batch', async () => {
    expect(await net.forward(graphs)).toEqual(await Promise.all(graphs.map((graph) => net.forward(graph))));
  });

  test('only permutes its output when nodes are relabelled, edges reordered, and others removed', async () => {
    const { features, sources, targets, edgeFeatures } = arraysOf(name, 0);
    const orders = (length) => fc.shuffledSubarray([...Array(length).keys()], { minLength: length });
    const property = fc.asyncProperty(orders(30), orders(120), async (nodeOrder, edgeOrder) => {
      const [graph, handles, rows, edgeRows] = [Graph.directed(), [], features.toArray(), edgeFeatures?.toArray()];
      const extra = [graph.addNode(rows[0]), graph.addNode(rows[1])];
      for (const node of nodeOrder.slice(1)) handles[node] = graph.addNode(rows[node]);
      graph.addEdge(extra[0], handles[nodeOrder[1]], edgeRows?.[0]);
      for (const node of extra) graph.removeNode(node);
      handles[nodeOrder[0]] = graph.addNode(rows[nodeOrder[0]]);
      for (const edge of edgeOrder) graph.addEdge(handles[sources[edge]], handles[targets[edge]], edgeRows?.[edge]);
      const outputs = (await net.forward(graph)).toArray();
      expectClose(
        DenseTensor.from(handles.map((node) => outputs[graph.rowOf(node)])),
        tensors.get(`${name}.0.directed`),
      );
    });
    await fc.assert(property, { seed: 5, numRuns: 5 });
  });
});

describe('a random model', () => {
  const config = { inputDim: 3, hiddenDim: 64, numLayers: 3, numHeads: 4, seed: 0 };
  const sources = Uint32Array.from({ length: 4000 }, (_, edge) => (edge * 7919) % 700);
  const arrays = {
    features: DenseTensor.randn([700, 3], { seed: 1 }),
    sources,
    targets: sources.map((_, edge) => (edge * edge) % 700),
  };

  test('depends on its seed and not on its threads', async () => {
    const run = (changes) => GraphTransformer.random({ ...config, ...changes }).forward(Graph.fromArrays(arrays));
    const outputs = await run({ threads: 1 });
    expect([outputs.shape, outputs.data.every(Number.isFinite)]).toEqual([[700, 64], true]);
    expectClose(await run({ threads: 3 }), outputs, 0);
    expect((await run({ seed: 1 })).data[0]).not.toBe(outputs.data[0]);
  });

  test('reads the graph as it was at the call', async () => {
    const [net, graph] = [GraphTransformer.random(config), Graph.fromArrays(arrays)];
    const pending = net.forward(graph);
    graph.removeNode(0);
    graph.setFeatures(1, [9, 9, 9]);
    expectClose(await pending, await net.forward(Graph.fromArrays(arrays)), 0);
    expect((await net.forward(graph)).shape).toEqual([699, 64]);
    expect((await net.forward([], { pool: 'mean' })).shape).toEqual([0, 64]);
  });

  test('refuses absurd sizes and graphs that do not fit', async () => {
    expectRefusal(() => GraphTransformer.random({ ...config, hiddenDim: 1e12 }), ['hidden width']);
    expectRefusal(() => GraphTransformer.random({ ...config, numHeads: 5 }), ['64', '5 heads']);
    expectRefusal(() => GraphTransformer.random({ ...config, numLayers: 0 }), ['numLayers']);
    expectRefusal(
      () => GraphTransformer.random({ ...config, hiddenDim: 65_536, numLayers: 1000 }),
      [],
      OutOfMemoryError,
    );
    const graph = Graph.fromArrays(arrays);
    await expect(GraphTransformer.random({ ...config, inputDim: 4 }).forward(graph)).rejects.toThrow(
      /node features of shape \[700, 3\].*4\]/,
    );
    await expect(GraphTransformer.random({ ...config, edgeDim: 2 }).forward(graph)).rejects.toThrow(
      /edge features of shape \[4000, 1\].*2\]/,
    );
    for (const call of [[[graph, null]], [graph, { pool: 'median' }]]) {
      await expect(GraphTransformer.random(config).forward(...call)).rejects.toThrow(ConfigError);
    }
  });
});

describe('the folder format', () => {
  const folder = mkdtempSync(join(tmpdir(), 'graph model '));
  afterAll(() => rmSync(folder, { recursive: true }));
  const load = (changes, encode = (text) => text) => {
    writeFileSync(
      join(folder, 'config.json'),
      encode(JSON.stringify({ ...readFixture('graph/edge-features/config.json'), ...changes })),
    );
    return GraphTransformer.load(folder);
  };
  copyFileSync(fixture('graph/edge-features/model.safetensors'), join(folder, 'model.safetensors'));

  test('takes a config as Windows saves it, with keys of its own, and a path to either file', async () => {
    const { info } = await load({ labels: ['a'] }, (text) => Buffer.from(`\uFEFF${text}\r\n`, 'utf16le'));
    expect(info).toMatchObject({ inputDim: 9, hiddenDim: 40, outputDim: 5, numLayers: 2, numHeads: 2, edgeDim: 19 });
    expect((await GraphTransformer.load(join(folder, 'model.safetensors'))).info).toEqual(info);
  });

  test.each([
    [{ format_version: 2 }, 'UNSUPPORTED', 'format_version is 2'],
    [{ format: undefined }, 'UNSUPPORTED', 'no graph transformer'],
    [{ activation: 'mish' }, 'UNSUPPORTED', 'mish'],
    [{ num_heads: undefined }, 'CORRUPT_FILE', 'num_heads is missing'],
    [{ beta: 'yes' }, 'CORRUPT_FILE', 'beta must be'],
    [{ hidden_dim: 1e15 }, 'CORRUPT_FILE', 'hidden width'],
    [{ input_dim: 8 }, 'CORRUPT_FILE', 'convs.0.lin_key.weight has shape [40, 9], but config.json needs [40, 8]'],
    [{ num_layers: 3 }, 'CORRUPT_FILE', 'convs.2.lin_key.weight is missing'],
    [{ edge_dim: null }, 'CORRUPT_FILE', 'no use for tensor "convs.0.lin_edge.weight"'],
  ])('refuses %j', (changes, code, part) =>
    expect(load(changes)).rejects.toMatchObject({
      name: 'ModelLoadError',
      code,
      message: expect.stringContaining(part),
    }),
  );

  test('refuses a missing folder, and weights whose training diverged', async () => {
    await expect(GraphTransformer.load(join(folder, 'none'))).rejects.toMatchObject({ code: 'NOT_FOUND' });
    const weights = await loadSafetensors(folder);
    weights.get('head.bias').data[0] = Number.NaN;
    await saveSafetensors(join(folder, 'model.safetensors'), weights);
    await expect(load({})).rejects.toThrow('head.bias holds NaN');
  });
});
