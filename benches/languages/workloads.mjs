// The workloads through the public TypeScript API. ../rust/src/inputs.rs makes the same inputs.
import { createModel } from 'tokenloom';
import { Graph } from 'tokenloom/graph';
import { DenseTensor, FeedForward, QuantizedTensor, RMSNorm, SparseAttention, SparseMask } from 'tokenloom/nn';

function hash(index, salt) {
  const mixed = Math.imul(index + salt * 0x01010101, 0x9e3779b1);
  return Math.imul(mixed ^ (mixed >>> 15), 0x85ebca6b) >>> 8;
}

function tensor(shape, salt) {
  const length = shape.reduce((product, size) => product * size);
  const value = (_, index) => hash(index, salt) / 2 ** 24 - 0.5;
  return DenseTensor.from(Float32Array.from({ length }, value), shape);
}

/** Token ids. */
export const ids = (length, vocabulary, salt = 1) =>
  Array.from({ length }, (_, index) => hash(index, salt) % vocabulary);

/** The sum of the squares, which does not depend on the order of a result. */
export const digest = (values) => [...values].reduce((sum, value) => sum + value * value, 0);

/** Streams greedy tokens, with no help from speculation. */
export async function streamTokens(model, prompt, maxNewTokens) {
  const tokens = [];
  for await (const chunk of model.stream(prompt, { maxNewTokens, temperature: 0, ignoreEos: true, speculate: false })) {
    tokens.push(...chunk.tokens);
  }
  return tokens;
}

function makeGraph({ nodes, degree }) {
  const stride = Math.floor(nodes / degree);
  const perEdge = (value) =>
    Array.from({ length: nodes * degree }, (_, edge) => value(edge, Math.floor(edge / degree)));
  return Graph.fromArrays({
    sources: perEdge((_, source) => source),
    targets: perEdge(
      (edge, source) => (source + 1 + (edge % degree) * stride + (hash(edge, 1) % (stride - 1))) % nodes,
    ),
    edgeFeatures: perEdge((edge) => 1 + (hash(edge, 2) % 100)),
  });
}

/** How many iterations PageRank takes here, so that god-graph, which has no test of convergence, can take as many. */
function iterationsOf(graph, options) {
  for (let maxIterations = 1; ; maxIterations++) {
    try {
      graph.pageRank({ ...options, maxIterations });
      return maxIterations;
    } catch (error) {
      if (maxIterations === 200) throw error;
    }
  }
}

/**
 * Each workload has `run`, and `digest` of its result. `variants` counts god-graph's ways of doing it, and
 * `agreement` is how closely god-graph's digest must match, where it computes the same function.
 */
export async function makeWorkloads(sizes) {
  const { tokens, width, inner, heads, layers, vocabulary, promptTokens, newTokens, nodes, degree, tolerance } = sizes;
  const [x, w] = [tensor([tokens, width], 1), tensor([width, width], 2)];
  const norm = new RMSNorm(tensor([width], 2), 1e-6);
  const out = DenseTensor.zeros(x.shape);
  const block = FeedForward.swiglu(tensor([width, inner], 2), tensor([width, inner], 3), tensor([inner, width], 4));
  const [q, k, v] = [1, 2, 3].map((salt) => tensor([1, heads, tokens, width / heads], salt));
  const attention = new SparseAttention(SparseMask.slidingWindow(tokens, tokens, true));
  const quantized = QuantizedTensor.from(w, 'int8');
  const shape = { hiddenSize: width, intermediateSize: inner, numHiddenLayers: layers, numAttentionHeads: heads };
  const model = await createModel(
    { ...shape, vocabSize: vocabulary, maxPositionEmbeddings: promptTokens + newTokens },
    { seed: 0, prefixCache: false },
  );
  const prompt = ids(promptTokens, vocabulary);
  const graph = makeGraph(sizes);
  const [start] = graph.nodes();
  const ranking = { tolerance, weighted: false };
  const iterations = iterationsOf(graph, ranking);

  const { threads, kernel } = model.info;
  const floats = {
    ours: `f32, ${threads}`,
    theirs: 'f64, 1',
    agreement: 1e-4,
    digest: (result) => digest(result.data),
  };
  const timingOnly = { ...floats, agreement: undefined };
  const onMap = { ours: 'f64, 1', theirs: 'f64, 1', agreement: 1e-6, digest: (result) => digest(result.values()) };
  const search = { ...onMap, name: 'bfs', ours: 'exact, 1', theirs: 'exact, 1', digest: (order) => order.length };
  const ranks = { ...onMap, name: 'pageRank', ours: `f64, ${threads}`, theirs: `f64, ${threads}` };
  const rows = `${tokens} x ${width}`;
  const llama = `${layers} layers of ${width}`;
  const network = `${nodes} nodes, ${nodes * degree} edges`;
  const list = [
    { ...floats, name: 'matmul', title: `matmul, ${rows} x ${width}`, variants: 2, run: () => x.matmul(w) },
    { ...floats, name: 'softmax', title: `softmax, ${rows}`, variants: 2, run: () => x.softmax(1) },
    { ...floats, name: 'softmax', title: 'The same, by `softmaxInto`', variants: 2, run: () => x.softmaxInto(out, 1) },
    { ...floats, name: 'rmsNorm', title: `RMSNorm, ${rows}`, run: () => norm.forward(x) },
    { ...floats, name: 'rmsNorm', title: 'The same, by `forwardInto`', run: () => norm.forwardInto(out, x) },
    { ...floats, name: 'feedForward', title: `SwiGLU, ${rows} x ${inner}`, run: () => block.forward(x) },
    { ...floats, name: 'attention', title: `causal attention, ${rows}`, run: () => attention.forward(q, k, v) },
    {
      ...{ ...floats, ours: `int8 by block, ${threads}`, theirs: 'int8 by tensor, 1', agreement: 1e-2 },
      ...{ name: 'int8', title: `int8 matmul, ${rows} x ${width}`, variants: 2, run: () => x.matmul(quantized) },
    },
    {
      ...timingOnly,
      name: 'forward',
      title: `forward, ${promptTokens} tokens, ${llama}`,
      run: () => model.forward(prompt),
    },
    {
      ...{ ...timingOnly, digest, name: 'generation', title: `generation, ${newTokens} more tokens` },
      run: () => streamTokens(model, prompt, newTokens),
    },
    { ...search, title: `BFS, ${network}`, run: () => graph.bfs(start) },
    { ...search, title: 'The same, by `bfsRows`', run: () => graph.bfsRows(start) },
    { ...onMap, name: 'dijkstra', title: 'Dijkstra, the same graph', run: () => graph.dijkstra(start) },
    { ...ranks, title: `PageRank, ${iterations} iterations`, run: () => graph.pageRank(ranking) },
    { ...ranks, title: 'The same, by `pageRankArray`', run: () => graph.pageRankArray(ranking) },
  ];
  return { list, iterations, model, threads, kernel };
}
