// A program written against tokenloom 0.1.0. It is never edited: if it stops compiling or passing, users' programs have.
// Its argument is the folder of the files that this release stored, whose hub/ is the hub cache.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { subscribe } from 'node:diagnostics_channel';
import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';
import * as core from 'tokenloom';
import * as sdk from 'tokenloom/ai-sdk';
import * as graphs from 'tokenloom/graph';
import * as nn from 'tokenloom/nn';
import * as http from 'tokenloom/server';

/** The exported types that nothing below names. */
export type OtherTypes = [
  [core.AttentionOption, core.ChatOptions, core.Embeddings, core.Input, core.LoadProgress, core.ModelInfo],
  [core.ModelStats, core.RequestStartMessage, core.SourceOptions, core.TextPart, core.Timing, core.TokenLogprob],
  [core.ToolCallDelta, core.ToolChoice, core.Usage, sdk.ModelSource, http.HandlerOptions, http.ServeOptions],
  [nn.Activation, nn.AttentionConfig, nn.AttentionOptions, nn.NestedArray, nn.NestedNumbers, nn.RandnOptions],
  [nn.ReduceOptions, nn.RoPEOptions, nn.Weight, graphs.Csr, graphs.Direction, graphs.DotOptions, graphs.EdgeHandle],
  [graphs.Features, graphs.GraphArrays, graphs.GraphologyJson, graphs.GraphologyOptions, graphs.GraphologySource],
  [graphs.GraphTransformerConfig, graphs.GraphTransformerInfo, graphs.GraphTransformerOptions, graphs.Pool],
  [graphs.PageRankOptions, graphs.Path, graphs.WeightOptions],
];

const stored = process.argv[2];
const ANSWER = 'Hello there';
const messages: core.Message[] = [{ role: 'user', content: [{ type: 'text', text: 'Hi' }] }];

function assertClose(actual: ArrayLike<number>, expected: ArrayLike<number>): void {
  assert.equal(actual.length, expected.length);
  for (let at = 0; at < actual.length; at++) assert(Math.abs(actual[at] - expected[at]) <= 1e-4, `value ${at}`);
}

/** Programs also read the types that they pass in. */
function textOf({ content }: core.Message): string {
  return typeof content === 'string' ? content : (content ?? []).map((part) => part.text).join('');
}

async function generating(model: core.Model): Promise<void> {
  const reasons: string[] = [];
  subscribe('tokenloom:request:end', (message) => reasons.push((message as core.RequestEndMessage).finishReason));
  const config: core.GenerationConfig = {
    ...{ maxNewTokens: 9, temperature: 0, doSample: false, topK: 0, topP: 1, minP: 0, seed: 1, logprobs: 1 },
    ...{ repetitionPenalty: 1, presencePenalty: 0, frequencyPenalty: 0, logitBias: { 7: -1 }, stop: ['never'] },
    ...{ ignoreEos: false, speculate: true, templateArgs: {}, signal: new AbortController().signal },
  };
  const completion: core.Completion = await model.generate(messages, config);
  const finish: 'stop' | 'length' | 'tool_calls' = completion.finishReason satisfies core.FinishReason;
  assert.deepEqual([completion.text, finish, completion.logprobs?.length, reasons], [ANSWER, 'stop', 2, ['stop']]);
  assert(completion.usage.promptTokens > 0 && completion.timing.totalMs > 0 && model.stats().generatedTokens > 0);
  for (const stream of [model.stream('Hi\n'), await model.submit(Uint32Array.of(10))]) {
    const chunks: core.Chunk[] = [];
    for await (const chunk of stream) chunks.push(chunk);
    assert.deepEqual([chunks.map(({ text }) => text).join(''), chunks.at(-1)?.completion?.text], [ANSWER, ANSWER]);
  }

  assert.match((await model.generate(messages, { regex: 'yes|no' })).text, /^(yes|no)$/);
  const jsonSchema: object = {
    type: 'object',
    properties: { a: { const: 1 } },
    required: ['a'],
    additionalProperties: false,
  };
  assert.deepEqual(JSON.parse((await model.generate(messages, { jsonSchema })).text), { a: 1 });
  const tools: core.Tool[] = [{ type: 'function', function: { name: 'f', parameters: jsonSchema, strict: true } }];
  const { toolCalls = [] } = await model.generate(messages, { tools, toolChoice: tools[0], maxNewTokens: 200 });
  const call: core.ToolCall = toolCalls[0];
  assert.deepEqual([call.function.name, JSON.parse(call.function.arguments)], [tools[0].function.name, { a: 1 }]);
  const history: core.Message[] = [
    { role: 'assistant', content: null, tool_calls: toolCalls },
    { role: 'tool', tool_call_id: call.id, content: 'done' },
  ];
  assert.equal((await model.generate([...messages, ...history], { tools })).text, ANSWER);
  const names = history.flatMap((message) => message.tool_calls ?? []).map((each) => each.function.name);
  assert.deepEqual([names, messages.map(textOf)], [['f'], ['Hi']]);
}

async function logitsAndText(model: core.Model): Promise<void> {
  const cache: core.KVCache = model.createCache();
  await model.forward([1, 2], { cache });
  const last: core.DenseTensor = await model.forward([3], { cache });
  const [whole] = await model.forwardBatch([[1, 2, 3]]);
  assert.deepEqual([last.shape, last.data], [[1, model.info.vocabSize], whole.slice(0, 2).data]);
  cache.truncate(1);
  assert.equal(cache.length, 1);
  cache[Symbol.dispose]();

  const tokenizer: core.Tokenizer = await core.loadTokenizer('org/chat', { revision: 'main' });
  assert.deepEqual(tokenizer.encode('Hi', { addSpecialTokens: false }), [72, 105]);
  const prompt = '<s><|im_start|>user\nHi<|im_end|>\n<|im_start|>assistant\n';
  assert.equal(tokenizer.renderChat(messages, { templateArgs: {} }), prompt);
  assert.equal(tokenizer.decode(model.tokenizer.encodeChat(messages), { skipSpecialTokens: false }), prompt);
}

async function loadingAndFailing(): Promise<void> {
  const sizes = { hiddenSize: 32, intermediateSize: 32, numHiddenLayers: 1, numAttentionHeads: 2 };
  const shape: core.LlamaConfig = { ...sizes, vocabSize: 256, maxPositionEmbeddings: 8 };
  const model = await core.createModel(shape, {
    seed: 1,
    quantize: 'int8',
    activationBits: 8,
    attention: { window: 4 },
  });
  const estimate: core.MemoryEstimate = await core.estimateMemory(shape);
  assert.deepEqual([estimate.parameters, model.info.architecture], [model.info.parameters, 'llama']);
  const failsWith = (kind: new (...args: never[]) => core.TokenloomError, code: core.ErrorCode) => (error: unknown) =>
    error instanceof core.TokenloomError && error instanceof kind && error.code === code;
  await assert.rejects(model.generate('more than eight bytes'), failsWith(core.ConfigError, 'CONTEXT_OVERFLOW'));
  await model[Symbol.asyncDispose]();
  await assert.rejects(model.generate('a'), failsWith(core.GenerationError, 'DISPOSED'));
  await assert.rejects(core.loadModel(join(stored, 'nothing')), failsWith(core.ModelLoadError, 'NOT_FOUND'));
  assert.equal(new core.OutOfMemoryError('OUT_OF_MEMORY', 'full').name, 'OutOfMemoryError');
}

async function embedding(model: core.Model): Promise<void> {
  assert(core.isEmbeddingModel(model));
  const embedder: core.EmbeddingModel = model;
  const [vector]: Float32Array[] = await embedder.embed(['a']);
  const { vectors, tokens } = await embedder.embedCounted(['a']);
  assert.deepEqual([vectors, vector.length, tokens], [[vector], embedder.dimensions, 3]);
}

async function buildingBlocks(): Promise<void> {
  const x = nn.DenseTensor.from([[3, 4]]);
  const [eye, ones] = [nn.DenseTensor.eye(2), nn.DenseTensor.ones([2])];
  assert.deepEqual(x.add(1).mul(2).matmul(eye).transpose().toArray(), [[8], [10]]);
  assertClose(x.softmax().data, [1 / (1 + Math.E), Math.E / (1 + Math.E)]);
  assertClose(x.matmul(nn.QuantizedTensor.from(eye, 'int8').dequantize()).div(100).data, [0.03, 0.04]);
  const layers: [nn.Layer<[x: nn.DenseTensor]>, number[]][] = [
    [new nn.RMSNorm(ones, 0), [0.6 * Math.SQRT2, 0.8 * Math.SQRT2]],
    [new nn.LayerNorm(ones, ones, 0), [0, 2]],
    [nn.FeedForward.standard(eye, eye, 'relu'), [3, 4]],
  ];
  for (const [layer, expected] of layers) assertClose((await layer.forwardAsync(x)).data, expected);
  // One token attends to itself alone, and position 0 is not turned.
  const attention = new nn.MultiHeadAttention({
    wq: eye,
    wk: eye,
    wv: eye,
    wo: eye,
    numHeads: 1,
    rope: new nn.RoPE(2, 4),
  });
  const head = x.reshape([1, 1, 1, 2]);
  assertClose(attention.forward(x, { causal: true }).data, x.data);
  assertClose(new nn.SparseAttention(nn.SparseMask.slidingWindow(1, 1, true)).forward(head, head, head).data, x.data);
}

async function graphsAndTheStoredTransformer(): Promise<void> {
  const graph = graphs.Graph.directed();
  const [a, b]: graphs.NodeHandle[] = [graph.addNode([1], { label: 'a' }), graph.addNode([2])];
  graph.addEdge(a, b, 2.5);
  const orders: number[][] = [graph.nodes(), graph.bfs(a), graph.dfs(a), graph.topologicalSort()];
  for (const order of orders) assert.deepEqual(order, [a, b]);
  const [distances, ranks]: Map<number, number>[] = [graph.dijkstra(a), graph.pageRank({ damping: 0.5 })];
  assertClose([distances.get(b) ?? 0, ...ranks.values()], [2.5, 0.4, 0.6]);

  const example = Object.fromEntries(await nn.loadSafetensors(join(stored, 'graph-example.safetensors')));
  const [sources, targets] = example.edge_index.toArray() as number[][];
  const input = graphs.Graph.fromArrays({ features: example.x, sources, targets, edgeFeatures: example.edge_attr });
  const net = await graphs.GraphTransformer.load(join(stored, 'graph-transformer'), { threads: 1 });
  const output: graphs.DenseTensor = await net.forward(input);
  assertClose(output.data, example.directed.data);
}

async function serving(model: core.Model, embeddingModel: core.Model): Promise<void> {
  const logger: http.Logger = { debug() {}, info() {}, error() {} };
  const server: http.Server = await http.serve(model, {
    host: '127.0.0.1',
    port: 0,
    apiKey: 'key',
    embeddingModel,
    logger,
  });
  await server.ready;
  const routes: [string, object | undefined, RegExp][] = [
    ['/v1/chat/completions', { messages }, /"content":"Hello there"/],
    ['/v1/chat/completions', { messages, stream: true }, /"content":"Hello.*\[DONE\]/s],
    ['/v1/completions', { prompt: 'Hi\n', temperature: 0 }, /"text":"Hello there"/],
    ['/generate', { prompt: 'Hi\n', temperature: 0 }, /^{"text":"Hello there"}$/],
    ['/v1/embeddings', { input: 'a' }, /"embedding":\[/],
    ['/v1/chat/completions/render', { messages }, /"token_ids":\[256,/],
    ['/v1/completions/render', { prompt: 'Hi' }, /"token_ids":\[256,72,105\]/],
    ['/v1/models', undefined, /"max_model_len":64\d/],
    ['/metrics', undefined, /# TYPE/],
  ];
  for (const [path, body, expected] of routes) {
    const headers = { authorization: 'Bearer key', 'content-type': 'application/json' };
    const response = await fetch(server.url + path, {
      method: body ? 'POST' : 'GET',
      headers,
      body: JSON.stringify(body),
    });
    assert.match(await response.text(), expected);
  }
  await server.close();

  const handler: http.Handler = http.createHandler(Promise.resolve(model), { basePath: '/llm', logger: false });
  await handler.ready;
  assert.equal((await handler.fetch(new Request('http://localhost/llm/health'))).status, 200);
  await handler.drain();
}

async function aiSdk(model: core.Model): Promise<void> {
  const provider: sdk.TokenloomProvider = sdk.createTokenloom({ threads: 1 });
  for (const language of [provider('org/chat', { maxNewTokens: 9 }), sdk.tokenloom.languageModel(model)]) {
    const { content } = await language.doGenerate({
      prompt: [{ role: 'user', content: [{ type: 'text', text: 'Hi' }] }],
    });
    assert.deepEqual(content, [{ type: 'text', text: ANSWER }]);
  }
  assert.equal((await provider.embeddingModel('org/embedder').doEmbed({ values: ['a', 'b'] })).embeddings.length, 2);
  await provider.dispose();
}

function command(): void {
  const manifest = createRequire(import.meta.url).resolve('tokenloom/package.json');
  const main = join(dirname(manifest), JSON.parse(readFileSync(manifest, 'utf8')).bin.tokenloom);
  const run = (...args: string[]) =>
    execFileSync(process.execPath, [main, ...args], { encoding: 'utf8', stdio: 'pipe' });
  assert.equal(run('run', 'org/chat', 'Hi', '--chat', '-n', '9', '-t', '0', '--no-speculate'), `${ANSWER}\n`);
  assert.equal(JSON.parse(run('inspect', 'org/chat', '--json')).architecture, 'llama');
}

const options: core.LoadOptions = {
  contextLength: 640,
  kvType: 'f32',
  maxSequences: 2,
  maxQueue: 8,
  prefixCache: true,
};
const [chat, embedder] = await Promise.all([core.loadModel('org/chat', options), core.loadModel('org/embedder')]);
await generating(chat);
await logitsAndText(chat);
await loadingAndFailing();
await embedding(embedder);
await buildingBlocks();
await graphsAndTheStoredTransformer();
await aiSdk(chat);
await serving(chat, embedder);
command();
await Promise.all([chat.dispose(), embedder.dispose()]);
console.log('done');
