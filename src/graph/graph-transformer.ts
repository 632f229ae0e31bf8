import { awaitNative, callNative, type NativeGraphTransformer, native } from '../addon/index.js';
import { invalidArgument } from '../errors/index.js';
import { checkChoice, checkInteger, checkOptionNames, show } from '../errors/validate.js';
import { DenseTensor } from '../nn/dense-tensor.js';
import { localPath } from '../nn/path.js';
import { Graph } from './graph.js';

/** The sizes of a {@link GraphTransformer}. */
export interface GraphTransformerConfig {
  /** Features of each node. */
  inputDim: number;
  /** The width of each layer. */
  hiddenDim: number;
  /** Layers. */
  numLayers: number;
  /** Heads of each layer; divides `hiddenDim`. */
  numHeads: number;
  /** Outputs for each node. Default: `hiddenDim`. */
  outputDim?: number;
  /** Features of each edge: 1 for weights. Without it, the model reads only which nodes the edges join. */
  edgeDim?: number;
}

/** How a {@link GraphTransformer} runs. */
export interface GraphTransformerOptions {
  /** Default: the physical cores within the affinity mask and the cgroup quota. */
  threads?: number;
}

/** The sizes of a {@link GraphTransformer}, and how it runs. */
export interface GraphTransformerInfo extends GraphTransformerConfig {
  /** Outputs for each node. */
  outputDim: number;
  /** The memory of the weights. */
  weightBytes: number;
  /** The instruction set of the kernels. */
  kernel: string;
  /** Threads that a pass runs on. */
  threads: number;
}

/** How the node outputs of a graph become one row. An empty graph gives zeros. */
export type Pool = 'mean' | 'sum' | 'max';

const checkThreads = ({ threads }: GraphTransformerOptions) =>
  threads === undefined ? undefined : checkInteger('threads', threads, 1);

/**
 * Layers in which each node attends to its incoming edges, with the maths and tensor names of PyTorch Geometric's
 * `TransformerConv`, and a linear head. Time and memory are linear in nodes plus edges.
 */
export class GraphTransformer {
  /** Its sizes, and how it runs. */
  readonly info: Readonly<GraphTransformerInfo>;
  readonly #native: NativeGraphTransformer;

  private constructor(native: NativeGraphTransformer) {
    const { shape, ...running } = callNative(() => native.adopt());
    this.info = Object.freeze({ ...shape, ...running });
    this.#native = native;
  }

  /** A model with random weights, the same for the same `seed` (default 0). */
  static random(config: GraphTransformerConfig & GraphTransformerOptions & { seed?: number }): GraphTransformer {
    const sizes = ['inputDim', 'hiddenDim', 'numLayers', 'numHeads', 'outputDim', 'edgeDim'] as const;
    checkOptionNames('the config of GraphTransformer', config, [...sizes, 'seed', 'threads']);
    const { inputDim, hiddenDim, numLayers, numHeads, outputDim = hiddenDim, edgeDim } = config;
    const shape = { inputDim, hiddenDim, numLayers, numHeads, outputDim, edgeDim };
    for (const size of sizes) {
      if (size !== 'edgeDim' || edgeDim !== undefined) checkInteger(size, shape[size], 1);
    }
    const seed = checkInteger('seed', config.seed ?? 0);
    return new GraphTransformer(callNative(() => native().randomGraphTransformer(shape, seed, checkThreads(config))));
  }

  /** Reads a folder with `config.json` and `model.safetensors`. */
  static async load(folder: string | URL, options: GraphTransformerOptions = {}): Promise<GraphTransformer> {
    checkOptionNames('the options of GraphTransformer.load', options, ['threads']);
    const model = await awaitNative(() => native().loadGraphTransformer(localPath(folder), checkThreads(options)));
    return new GraphTransformer(model);
  }

  /** `[nodes, outputDim]` in the order of `graph.nodes()`. It runs off the main thread, on the graph as it is now. */
  forward(graph: Graph, options?: { pool?: undefined }): Promise<DenseTensor>;
  /** `[graphs, outputDim]`, in one pass. */
  forward(graphs: Graph | readonly Graph[], options: { pool: Pool }): Promise<DenseTensor>;
  /** The node outputs of each graph, in one pass. */
  forward(graphs: readonly Graph[], options?: { pool?: undefined }): Promise<DenseTensor[]>;
  async forward(input: Graph | readonly Graph[], options: { pool?: Pool } = {}): Promise<DenseTensor | DenseTensor[]> {
    checkOptionNames('the options of forward', options, ['pool']);
    const pool = options.pool === undefined ? undefined : checkChoice('pool', options.pool, ['mean', 'sum', 'max']);
    const graphs = Array.from(Array.isArray(input) ? input : [input], (graph: unknown) => {
      if (graph instanceof Graph) return graph;
      throw invalidArgument(`forward takes a Graph or an array of them, got ${show(graph)}`);
    });
    const nodeCounts = graphs.map((graph) => graph.nodeCount);
    const natives = graphs.map((graph) => graph.native);
    const outputs = await DenseTensor.computeAsync(() => this.#native.forward(natives, pool));
    if (pool !== undefined || input instanceof Graph) return outputs;
    let end = 0;
    return nodeCounts.map((nodes) => {
      end += nodes;
      return outputs.slice(0, end - nodes, end);
    });
  }
}
