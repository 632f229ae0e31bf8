// Generated from crates/bindings by `npm run build:native`. Do not edit.

/** An [`Adapter`], until it is disposed or collected. */
export declare class NativeAdapter {
  /** Tells the garbage collector its size. */
  reportMemory(): void
  /** Frees its memory, once the requests that use it have ended. */
  dispose(): void
}

/** A [`KvCache`], until it is disposed. */
export declare class NativeCache {
  /** The number of tokens that it holds. */
  length(): number
  /** See [`KvCache::truncate`]. */
  truncate(length: number): void
  /** Gives its pages back. */
  dispose(): void
}

/** A handle to a [`Conversation`]. */
export declare class NativeConversation {
  /** See [`Conversation::text`]. */
  text(): string
  /** The ids of a prompt of any number of tokens. */
  encode(): Uint32Array
  /** Resolves to what [`Conversation::encode`] gives. */
  encodeAsync(maxTokens: number): Promise<Uint32Array>
  /** See [`Conversation::parse_response`]. */
  parseResponse(text: string): NativeAnswer
}

/** An [`EmbeddingCall`], which is cancelled if this is collected. */
export declare class NativeEmbeddingCall {
  /** Resolves to the vectors of these texts. */
  add(texts: Array<string>): Promise<NativeEmbeddings>
  /** Frees the call's place in the queue, and fails the texts that are on their way. */
  close(): void
}

/** The events of all the models of one JavaScript thread. */
export declare class NativeEvents {
  /** `wake` is called when there is something to [take](Self::take). It must not throw. */
  constructor(wake: () => void)
  /** The oldest events, until they make `objects` objects. Nothing wakes the caller for those that are left. */
  take(objects: number): Array<NativeEvent>
}

/** A graph. Work in the background shares it, and a change meanwhile goes to a copy. */
export declare class NativeGraph {
  csr(incoming: boolean): NativeCsr
  bfs(start: number): Float64Array
  dfs(start: number): Float64Array
  bfsRows(start: number): Uint32Array
  dfsRows(start: number): Uint32Array
  topologicalSort(): Float64Array
  dijkstra(source: number, weightFeature?: number | undefined | null): NodeValues
  shortestPath(source: number, target: number, weightFeature?: number | undefined | null): NativePath | null
  connectedComponents(): Array<Array<number>>
  stronglyConnectedComponents(): Array<Array<number>>
  pageRank(options: NativePageRankOptions): Float64Array
  sizes(): GraphSizes
  addNode(features: readonly number[]): number
  addEdge(source: number, target: number, features: readonly number[]): number
  removeNode(node: number): void
  removeEdge(edge: number): void
  setFeatures(node: number, features: readonly number[]): void
  setEdgeFeatures(edge: number, features: readonly number[]): void
  hasNode(node: number): boolean
  hasEdge(edge: number): boolean
  nodes(): Float64Array
  edges(): Float64Array
  endpoints(edge: number): [number, number]
  features(node: number): Array<number>
  edgeFeatures(edge: number): Array<number>
  copyFeatures(): RawTensor
  rowOf(node: number): number
  edgesOf(node: number, way: string): Array<number>
  neighbors(node: number, way: string): Array<number>
  degree(node: number, way: string): number
  toDot(nodes: Array<string | undefined | null>, edges: Array<string | undefined | null>): string
}

/** A graph transformer. */
export declare class NativeGraphTransformer {
  /** Describes the model, and tells the garbage collector of its weights, which a loading thread cannot. */
  adopt(): NativeGraphInfo
  /** A promise of the outputs for the graphs as they are now. */
  forward(graphs: Array<NativeGraph>, pool?: string | undefined | null): Promise<RawTensor>
}

/** Any layer. */
export declare class NativeLayer {
  /** Runs the layer. */
  forward(inputs: readonly RawTensor[], options: LayerOptions): RawTensor
  /** Runs the layer, and writes the result to `out`. */
  forwardInto(out: RawTensor, inputs: readonly RawTensor[], options: LayerOptions): void
  /** Runs the layer in the background. */
  forwardAsync(inputs: readonly RawTensor[], options: LayerOptions): Promise<RawTensor>
}

/** One load of a checkpoint. It stops if this is cancelled or collected. */
export declare class NativeLoad {
  /** A load that has not started. */
  constructor()
  /** Resolves to the model at `path`. Progress goes to `events` under `id`. */
  run(path: string, options: NativeLoadOptions, events: NativeEvents, id: number): Promise<NativeModel>
  /** Makes the load fail soon. */
  cancel(): void
}

/** A packed weight. A layer's facade keeps these alive, so their memory stays reported for as long as it is used. */
export declare class NativeMatrix {
  /** The memory that it takes. */
  get bytes(): number
  /** The values that it stands for. */
  dequantize(): RawTensor
}

/** An [`Engine`]. Collecting this, or ending its JavaScript thread, closes the engine. */
export declare class NativeModel {
  /** Tells the garbage collector the size of the weights, and returns the facts of the model. */
  open(): NativeModelInfo
  /** The model's tokenizer, if it has one. */
  tokenizer(): NativeTokenizer | null
  /** The checkpoint's `generation_config.json`. */
  generationDefaults(): string
  /** Turns [`Engine::gather`] on or off. */
  gather(isOn: boolean): void
  /** See [`Engine::submit_forward`]. A cache goes with a batch of one. */
  forward(batch: Array<Uint32Array>, cache: NativeCache | undefined | null, adapter: NativeAdapter | undefined | null, events: NativeEvents, id: number): NativeRequest
  /** The length of a vector, if the model makes embeddings. */
  dimensions(): number | null
  /** What an embedder's or a reranker's files ask for in vain. */
  warnings(): Array<string>
  /** See [`Engine::open_embedding`]. */
  openEmbedding(options: NativeTextOptions): NativeEmbeddingCall
  /** See [`Engine::create_cache`]. */
  createCache(): NativeCache
  /** See [`Engine::stats`]. */
  stats(): NativeStats
  /** Closes the engine at once, and resolves when its memory is freed. */
  dispose(): Promise<undefined>
  /** Resolves to the adapter at `path`. */
  loadAdapter(path: string, scale: number): Promise<NativeAdapter>
  /** See [`Engine::submit`]. `generate` gets one chunk. Only `submit`, or a request with warnings, is told that it is queued. */
  submit(input: string | Uint32Array | NativeConversation, options: NativeGenerationOptions, adapter: NativeAdapter | undefined | null, mode: 'generate' | 'stream' | 'submit', events: NativeEvents, id: number): NativeRequest
}

/** A [`RequestHandle`]. The request is cancelled if this is collected. */
export declare class NativeRequest {
  /** See [`RequestHandle::cancel`]. */
  cancel(): void
  /** See [`RequestHandle::mark_read`]. */
  markRead(tokens: number): void
}

/** A handle to a [`Tokenizer`]. */
export declare class NativeTokenizer {
  /** See [`Tokenizer::encode`]. */
  encode(text: string, addSpecial: boolean): Uint32Array
  /** Resolves to the ids of a text. See [`Tokenizer::encode_prompt`], which always adds the special tokens. */
  encodeAsync(text: string, addSpecial: boolean, maxTokens: number): Promise<Uint32Array>
  /** See [`Tokenizer::decode`]. */
  decode(ids: Uint32Array, skipSpecial: boolean): string
  /** Resolves to what [`Tokenizer::decode`] gives. */
  decodeAsync(ids: Uint32Array, skipSpecial: boolean): Promise<string>
  /** See [`Conversation::from_json`]. */
  conversation(json: string): NativeConversation
  /** See [`Tokenizer::token_bytes`]. */
  tokenBytes(id: number): Uint8Array
  /** See [`Tokenizer::token_id`]. */
  tokenId(piece: string): number | null
  /** See [`Tokenizer::is_control`]. */
  isControl(id: number): boolean
  /** See [`Tokenizer::vocab_size`]. */
  vocabSize(): number
  /** The source of the template for a conversation with or without tools. */
  chatTemplate(withTools: boolean): string | null
  /** See [`Tokenizer::warnings`]. */
  warnings(): Array<string>
}

/** Self-attention with its projections. */
export declare function attentionLayer(wq: NativeMatrix, wk: NativeMatrix, wv: NativeMatrix, wo: NativeMatrix, heads: number, kvHeads: number, rope?: NativeRope | undefined | null): NativeLayer

/**
 * Resolves to a Llama with random weights. `config` is a `LlamaConfig` as JSON.
 *
 * With `faulty`, which the public API never sets, a layer refers to a rotary embedding that does not exist. Every
 * forward pass then panics, which is the only way for a test to see what a panic does to the process.
 */
export declare function createModel(config: string, seed: number, options: NativeLoadOptions, faulty: boolean): Promise<NativeModel>

/** A feed-forward block, with or without a gate. */
export declare function feedForwardLayer(activation: string, up: NativeMatrix, down: NativeMatrix, gate?: NativeMatrix | undefined | null): NativeLayer

/** See [`Graph::from_arrays`]. */
export declare function graphFromArrays(directed: boolean, nodes: number, features: Float32Array, sources: Uint32Array, targets: Uint32Array, edgeFeatures?: Float64Array | undefined | null): NativeGraph

/** The sizes of a graph. */
export interface GraphSizes {
  /** Nodes. */
  nodes: number
  /** Edges. */
  edges: number
  /** Features of a node. */
  featureDim: number
  /** Features of an edge. */
  edgeDim: number
}

/** The same for a `LlamaConfig`, given as JSON. */
export declare function inspectConfig(config: string, contextLength?: number | undefined | null): Promise<string>

/** A promise of the report on the model at `path`, as JSON. */
export declare function inspectModel(path: string, contextLength: number | undefined | null, withChat: boolean): Promise<string>

/** What a call of a layer takes besides tensors. */
export interface LayerOptions {
  /** RoPE: the position of the first token. */
  offset?: number
  /** Attention without a pattern: whether later keys are hidden. */
  causal?: boolean
  /** Attention: the pattern. */
  mask?: NativeMask
}

/** Multiplies by a packed weight. */
export declare function linearLayer(matrix: NativeMatrix): NativeLayer

/** A promise of the model in a folder. */
export declare function loadGraphTransformer(folder: string, threads?: number | undefined | null): Promise<NativeGraphTransformer>

/** The keys that a query sees, as ranges of a start and an end. */
export declare function maskKeys(mask: NativeMask, query: number): [start: number, end: number][]

/** The number of pairs that are not masked. */
export declare function maskVisiblePairs(mask: NativeMask): number

/** One tensor of a file. */
export interface NamedTensor {
  /** Its name. */
  name: string
  /** Its shape and values. */
  tensor: RawTensor
}

/** One of the likeliest tokens at a position. */
export interface NativeAlternative {
  /** Its id. */
  token: number
  /** Its log-probability. */
  logprob: number
}

/** An [`Answer`]. */
export interface NativeAnswer {
  text: string
  reasoning: string
  toolCalls: Array<NativeCallPiece>
}

/** The facade's `attention` option. */
export interface NativeAttention {
  window?: number
  sinks?: number
  blockSize?: number
  blocks?: number
}

/** A [`CallPiece`]. */
export interface NativeCallPiece {
  index: number
  id?: string
  name?: string
  arguments: string
}

/** A copy of the CSR view. */
export interface NativeCsr {
  /** Where each row starts. */
  offsets: Uint32Array
  /** The row at the other end of each entry. */
  neighbors: Uint32Array
  /** The handle of each entry's edge. */
  edges: Float64Array
}

/** The facade's `draft` option, with its source resolved. */
export interface NativeDraft {
  /** Without one, the draft is the model itself. */
  path?: string
  /** As for the model. */
  quantize?: string
}

/** See [`Embeddings`]. */
export interface NativeEmbeddings {
  /** The vectors, one after another. */
  values: Float32Array
  /** Each text's token count. */
  tokens: Uint32Array
}

/** An [`Event`], or the progress of a load. `src/generation/events.ts` says which fields each kind has. */
export interface NativeEvent {
  id: number
  kind: string
  text?: string
  reasoning?: string
  toolCalls?: Array<NativeCallPiece>
  stop?: string
  promptTokens?: number
  warnings?: Array<string>
  tokens?: Array<number>
  logprobs?: Array<NativeLogprob>
  summary?: NativeSummary
  index?: number
  logits?: Float32Array
  code?: string
  loaded?: number
  total?: number
}

/** A [`Request`] without its input. The facade has checked the numbers and filled in the defaults. */
export interface NativeGenerationOptions {
  maxNewTokens?: number
  minNewTokens: number
  maxReasoningTokens?: number
  temperature: number
  topK: number
  topP: number
  minP: number
  repetitionPenalty: number
  presencePenalty: number
  frequencyPenalty: number
  biasedTokens: Uint32Array
  biases: Float32Array
  allowedTokens?: Uint32Array
  bannedFirst: Uint32Array
  bannedRuns: readonly (readonly number[])[]
  badWords: Array<string>
  noRepeatNgramSize: number
  seed?: number
  logprobs?: number
  stop: readonly string[]
  includeStop: boolean
  stopTokens: Uint32Array
  ignoreEos: boolean
  speculate: boolean
  keepControl: boolean
  jsonSchema?: string
  regex?: string
  toolMode: 'auto' | 'none' | 'required' | 'named'
  /** The tools that may be called, if not all may. */
  toolNames?: Array<string>
  isSingleCall: boolean
}

/** What a graph transformer is, and where it runs. */
export interface NativeGraphInfo {
  /** Its sizes. */
  shape: NativeGraphShape
  /** The memory of its weights. */
  weightBytes: number
  /** The kernel set. */
  kernel: string
  /** Its threads. */
  threads: number
}

/** The sizes of [`GraphTransformerConfig`]. */
export interface NativeGraphShape {
  inputDim: number
  hiddenDim: number
  outputDim: number
  numLayers: number
  numHeads: number
  edgeDim?: number
}

/** The facade's `LoadOptions`, which it has checked. */
export interface NativeLoadOptions {
  quantize?: string
  activationBits?: number
  contextLength?: number
  kvType?: string
  cacheBytes?: number
  maxSequences?: number
  maxQueue?: number
  prefixCache?: boolean
  attention?: NativeAttention
  threads?: number
  chatTemplate?: string
  draft?: NativeDraft
  weightCache?: string
}

/** The facade's `TokenLogprob`. */
export interface NativeLogprob {
  /** The chosen token. */
  token: number
  /** Its log-probability. */
  logprob: number
  /** The likeliest tokens. */
  top: Array<NativeAlternative>
}

/** A [`SparseMask`], of integers that the facade has checked. */
export interface NativeMask {
  /** Tokens. */
  seqLen: number
  /** See [`AttentionPattern`]. */
  causal: boolean
  /** See [`AttentionPattern`]. */
  window?: number
  /** See [`AttentionPattern`]. */
  sinks?: number
  /** Tokens in a block. */
  blockSize?: number
  /** Blocks that a query sees. */
  blocks?: number
}

/** The facade's `ModelInfo`, but for its name. */
export interface NativeModelInfo {
  architecture: string
  parameters: number
  vocabSize: number
  contextLength: number
  weightBytes: number
  kernel: string
  threads: number
  capabilities: ('completion' | 'chat' | 'tools' | 'reasoning' | 'embedding' | 'rerank')[]
}

/** The fields of [`PageRankOptions`] that differ from its defaults. */
export interface NativePageRankOptions {
  damping?: number
  tolerance?: number
  maxIterations?: number
  weighted?: boolean
  weightFeature?: number
}

/** A shortest path. */
export interface NativePath {
  /** Handles, both ends included. */
  nodes: Array<number>
  /** The sum of its weights. */
  distance: number
}

/** The arguments of [`RotaryEmbedding::new`]. */
export interface NativeRope {
  /** The width of a head. */
  headDim: number
  /** The first position that is refused. */
  maxPositions: number
  /** The base of the frequencies. */
  theta: number
}

/** The facade's `ModelStats`. */
export interface NativeStats {
  running: number
  waiting: number
  kvBlocksUsed: number
  kvBlocksTotal: number
  promptTokens: number
  cachedTokens: number
  generatedTokens: number
}

/** A [`Summary`]. */
export interface NativeSummary {
  reason: 'stop' | 'tool_calls' | 'length' | 'cancelled'
  promptTokens: number
  cachedTokens: number
  completionTokens: number
  reasoningTokens: number
  firstTokenMs: number
  totalMs: number
  tokensPerSecond: number
}

/** See [`TextOptions`]. The facade has checked them. */
export interface NativeTextOptions {
  query?: string
  prompt?: string
  promptName?: string
  dimensions?: number
  truncate?: boolean
}

/** Nodes, and a number for each. */
export interface NodeValues {
  /** Handles. */
  nodes: Float64Array
  /** As many. */
  values: Float64Array
}

/** LayerNorm if `centre` is set, otherwise RMSNorm. */
export declare function normLayer(centre: boolean, weight: RawTensor, bias: RawTensor | undefined | null, eps: number): NativeLayer

/** Resolves to the tokenizer of a folder or file. */
export declare function openTokenizer(path: string): Promise<NativeTokenizer>

/** Packs an `[in, out]` matrix in f32, `int8` or `int4`. */
export declare function packMatrix(tensor: RawTensor, quantize?: string | undefined | null): NativeMatrix

/** A model with seeded random weights. */
export declare function randomGraphTransformer(shape: NativeGraphShape, seed: number, threads?: number | undefined | null): NativeGraphTransformer

/** A tensor as JavaScript holds it. */
export interface RawTensor {
  /** The length of each axis. */
  shape: readonly number[]
  /** The values in row-major order. */
  data: Float32Array
}

/** A promise of all tensors of a file. */
export declare function readSafetensors(path: string): Promise<Array<NamedTensor>>

/** Rotary positions. */
export declare function ropeLayer(rope: NativeRope): NativeLayer

/** Attention under a mask, without projections. */
export declare function sparseAttentionLayer(mask: NativeMask): NativeLayer

/** Applies an activation function. */
export declare function tensorActivate(activation: string, tensor: RawTensor): RawTensor

/** `softmax`, or a reduction. */
export declare function tensorAlongAxis(operation: string, tensor: RawTensor, axis: number): RawTensor

/** `add`, `sub`, `mul` or `div`. */
export declare function tensorArithmetic(operation: string, left: RawTensor, right: RawTensor): RawTensor

/** Joins tensors along an axis. */
export declare function tensorConcat(tensors: readonly RawTensor[], axis: number): RawTensor

/** The batched matrix product. */
export declare function tensorMatmul(left: RawTensor, right: RawTensor): RawTensor

/** A promise of the batched matrix product. */
export declare function tensorMatmulAsync(left: RawTensor, right: RawTensor): Promise<RawTensor>

/** Normally distributed values. */
export declare function tensorRandn(shape: readonly number[], mean: number, std: number, seed: number): RawTensor

/** Copies a range of one axis. */
export declare function tensorSlice(tensor: RawTensor, axis: number, start: number, end: number): RawTensor

/** Softmax, written to `out`. */
export declare function tensorSoftmaxInto(out: RawTensor, tensor: RawTensor, axis: number): void

/** Swaps two axes. */
export declare function tensorTranspose(tensor: RawTensor, first: number, second: number): RawTensor

/** Copies the tensors, and writes them in the background. */
export declare function writeSafetensors(path: string, tensors: Array<NamedTensor>): Promise<undefined>
