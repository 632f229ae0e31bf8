// Sparse attention, f32 matmul and the graph transformer.
//
//   PYTHON=venv/bin/python node benches/blocks.mjs [--peak G] [--json] [--scale FRACTION]
//
// --peak   this machine's f32 ceiling on all cores, in G multiply-adds a second
// --scale  shrinks every size, to see that the benchmark runs
// PYTHON   an interpreter with torch, torch_geometric, safetensors and networkx; without it that side is left out
import { execFileSync } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import { cpus, tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { parseArgs } from 'node:util';
import { Graph, GraphTransformer } from 'tokenloom/graph';
import { DenseTensor, loadSafetensors, SparseAttention, SparseMask, saveSafetensors } from 'tokenloom/nn';
import { takeTurns, time } from './measure.mjs';
import { onQuietHost } from './quiet-host.mjs';

const { values: flags } = parseArgs({
  options: {
    peak: { type: 'string' },
    json: { type: 'boolean' },
    scale: { type: 'string', default: '1' },
    // How the benchmark calls itself, so that each graph's memory is measured in a new process.
    'memory-of': { type: 'string' },
  },
});
const scaled = (size) => Math.ceil(size * Number(flags.scale));
const MODEL = { inputDim: 64, hiddenDim: 64, numLayers: 3, numHeads: 4 };
const EDGES_PER_NODE = 10;

/** The median time in ms, after one run to warm up. */
async function medianMs(runs, work) {
  await work();
  const [{ median }] = await takeTurns(runs, [() => time(work)]);
  return median;
}

async function sparseAttention() {
  const [seqLen, window, heads, headDim] = [scaled(16_384), 256, 8, 64];
  const run = (runs, length, width) => {
    const inputs = [0, 1, 2].map((seed) => DenseTensor.randn([1, heads, length, headDim], { seed }));
    const attention = new SparseAttention(SparseMask.slidingWindow(length, width, true));
    return medianMs(runs, () => attention.forward(...inputs));
  };
  const [windowMs, doubledMs] = [await run(9, seqLen, window), await run(9, 2 * seqLen, window)];
  const fullMs = await run(3, seqLen, seqLen);
  return {
    seqLen,
    window,
    heads,
    headDim,
    windowMs,
    doubledMs,
    fullMs,
    speedup: fullMs / windowMs,
    doubling: doubledMs / windowMs,
  };
}

/** The whole call, with allocating the result and repacking the right side. A ceiling is a best case, so both are given. */
async function matmul() {
  const size = scaled(1024);
  const [a, b] = [0, 1].map((seed) => DenseTensor.randn([size, size], { seed }));
  const [{ median, min }] = await takeTurns(201, [() => time(() => a.matmul(b))]);
  const [gigaMultiplyAdds, bestGigaMultiplyAdds] = [median, min].map((ms) => size ** 3 / ms / 1e6);
  return { size, ms: median, gigaMultiplyAdds, bestGigaMultiplyAdds };
}

/** Edges between uniformly random nodes, which is the worst case for the caches. */
function randomArrays(nodes, edgeDim) {
  let state = 1;
  const randomNode = () => {
    state = (state * 48_271) % 2_147_483_647;
    return state % nodes;
  };
  const [sources, targets] = [0, 1].map(() => new Uint32Array(nodes * EDGES_PER_NODE).map(randomNode));
  const edgeFeatures = edgeDim ? DenseTensor.randn([sources.length, edgeDim], { seed: 1 }) : undefined;
  return { features: DenseTensor.randn([nodes, MODEL.inputDim], { seed: 0 }), sources, targets, edgeFeatures };
}

/** Runs PyTorch Geometric on the graph, and returns its time, its model and its outputs. */
async function runPyG({ features, sources, targets, edgeFeatures }, { threads, ...config }) {
  const folder = mkdtempSync(join(tmpdir(), 'tokenloom-bench-'));
  try {
    const tensors = {
      x: features,
      edge_index: DenseTensor.from([sources, targets]),
      ...(edgeFeatures && { edge_attr: edgeFeatures }),
    };
    await saveSafetensors(join(folder, 'graph.safetensors'), tensors);
    const script = fileURLToPath(new URL('blocks_pyg.py', import.meta.url));
    const args = [script, folder, threads, config.hiddenDim, config.numLayers, config.numHeads].map(String);
    const report = JSON.parse(await onQuietHost(() => execFileSync(process.env.PYTHON, args, { encoding: 'utf8' })));
    const outputs = (await loadSafetensors(join(folder, 'outputs.safetensors'))).get('outputs');
    return { ...report, outputs, net: await GraphTransformer.load(join(folder, 'model')) };
  } finally {
    rmSync(folder, { recursive: true });
  }
}

async function graphTransformer(edgeDim) {
  const nodes = scaled(100_000);
  const [arrays, random] = [randomArrays(nodes, edgeDim), GraphTransformer.random({ ...MODEL, edgeDim })];
  const pyg = process.env.PYTHON ? await runPyG(arrays, random.info) : undefined;
  const [net, graph] = [pyg?.net ?? random, Graph.fromArrays(arrays)];
  const forwardMs = await medianMs(7, () => net.forward(graph));
  const fromArraysMs = await medianMs(5, () => net.forward(Graph.fromArrays(arrays)));
  const result = { nodes, edges: graph.edgeCount, edgeDim: edgeDim ?? 0, forwardMs, fromArraysMs };
  if (!pyg) return result;
  const difference = (await net.forward(graph)).sub(pyg.outputs).map(Math.abs).max().item();
  if (!(difference <= 1e-4)) throw new Error(`the outputs differ from PyTorch Geometric's by ${difference}`);
  return { ...result, pygMs: pyg.ms, pygVersion: pyg.version, difference, speedup: pyg.ms / forwardMs };
}

/** How far the peak of resident memory rises for the arrays, the graph and one pass. */
async function memoryOf(nodes) {
  const net = GraphTransformer.random(MODEL);
  await net.forward(Graph.fromArrays(randomArrays(100)));
  const before = process.memoryUsage.rss();
  const arrays = randomArrays(nodes);
  const outputs = await net.forward(Graph.fromArrays(arrays));
  // Read last, so that the arrays cannot be collected in one run and kept in the other.
  return {
    nodes: outputs.shape[0],
    bytes: process.resourceUsage().maxRSS * 1024 - before,
    edges: arrays.sources.length,
  };
}

function graphMemory() {
  const measure = (nodes) =>
    JSON.parse(execFileSync(process.execPath, [fileURLToPath(import.meta.url), '--memory-of', `${nodes}`]));
  const [small, large] = [measure(scaled(100_000)), measure(10 * scaled(100_000))];
  return { small, large, ratio: large.bytes / small.bytes };
}

function table({ machine, attention, product, graphs, memory }) {
  const [ms, times] = [(value) => `${value.toFixed(1)} ms`, (value) => `${value.toFixed(2)}x`];
  const count = (value) => value.toLocaleString('en-US');
  const share = (rate) => `${((100 * rate) / Number(flags.peak)).toFixed(0)}%`;
  const megabytes = ({ bytes }) => `${count(Math.round(bytes / 1e6))} MB`;
  const rows = [
    [
      `Window of ${attention.window} over ${count(attention.seqLen)} tokens, against full causal attention`,
      `${ms(attention.windowMs)} against ${ms(attention.fullMs)}`,
      times(attention.speedup),
    ],
    ['The same window over twice the tokens', ms(attention.doubledMs), times(attention.doubling)],
    [
      `f32 matmul, ${product.size}^3`,
      `${ms(product.ms)}, ${product.gigaMultiplyAdds.toFixed(1)} G multiply-adds/s (at best ${product.bestGigaMultiplyAdds.toFixed(1)})`,
      flags.peak
        ? `${share(product.gigaMultiplyAdds)} of ${flags.peak} G (at best ${share(product.bestGigaMultiplyAdds)})`
        : 'no --peak',
    ],
    ...graphs.map((graph) => [
      `GraphTransformer, ${count(graph.nodes)} nodes, ${count(graph.edges)} edges, ${graph.edgeDim} edge features, against PyTorch Geometric`,
      `${ms(graph.forwardMs)} (${ms(graph.fromArraysMs)} with building the graph)${graph.pygMs ? ` against ${ms(graph.pygMs)}` : ''}`,
      graph.pygMs ? times(graph.speedup) : 'no $PYTHON',
    ]),
    [
      'Peak memory of ten times that graph, without edge features',
      `${megabytes(memory.large)} against ${megabytes(memory.small)}`,
      times(memory.ratio),
    ],
  ];
  const lines = [['Benchmark', 'Measured', 'Ratio'], Array(3).fill('---'), ...rows].map(
    (row) => `| ${row.join(' | ')} |`,
  );
  return `${lines.join('\n')}\n\n${machine.cpu}, ${machine.threads} threads, ${machine.kernel} kernels. Times are medians, but PyTorch Geometric's is its best of 3.`;
}

if (flags['memory-of']) {
  console.log(JSON.stringify(await memoryOf(Number(flags['memory-of']))));
} else {
  const { kernel, threads } = GraphTransformer.random(MODEL).info;
  // First, because a child's peak memory starts from its parent's on Linux.
  const memory = graphMemory();
  const results = {
    machine: { cpu: cpus()[0]?.model, kernel, threads },
    product: await matmul(),
    attention: await sparseAttention(),
    graphs: [await graphTransformer(), await graphTransformer(8)],
    memory,
  };
  console.log(flags.json ? JSON.stringify(results, null, 2) : table(results));
}
