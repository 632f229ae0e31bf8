import type { Grammar } from '../answers/index.js';
import type { Timing, TokenLogprob, Usage } from '../generation/types.js';
import type { LoadOptions } from '../load/types.js';
import type { NativePrompt, NativeTokenizer } from '../tokenizer/index.js';
import type { ModelInfo, ModelStats } from './types.js';

/** How a request ended. */
export interface NativeSummary extends Usage, Timing {
  reason: 'stop' | 'length' | 'cancelled';
}

/** A piece of an answer. The last has the summary. */
export interface ChunkEvent {
  kind: 'chunk';
  text: string;
  tokens: number[];
  logprobs?: TokenLogprob[];
  summary?: NativeSummary;
}

/** News from a native thread. */
export type NativeEvent =
  | { kind: 'queued' }
  | ChunkEvent
  | { kind: 'logits'; index: number; logits: Float32Array }
  | { kind: 'failed'; code: string; text: string }
  | { kind: 'progress'; text: string; loaded: number; total: number };

/** The queue that native threads put their news in. */
export interface NativeEvents {
  take(): (NativeEvent & { id: number })[];
}

/** A generation's options, with the defaults filled in. */
export interface NativeGenerationOptions {
  maxNewTokens?: number;
  temperature: number;
  topK: number;
  topP: number;
  minP: number;
  repetitionPenalty: number;
  presencePenalty: number;
  frequencyPenalty: number;
  biasedTokens: number[];
  biases: number[];
  seed?: number;
  logprobs?: number;
  stop: readonly string[];
  ignoreEos: boolean;
  speculate: boolean;
  grammar?: Grammar;
  keepControl: boolean;
}

/** The method that opened a request. `generate` gets one chunk, and only `submit` is told that it is queued. */
export type RequestMode = 'generate' | 'stream' | 'submit';

/** An open request, which is cancelled if this is collected. */
export interface NativeRequest {
  cancel(): void;
  markRead(tokens: number): void;
}

/** The tokens and pages behind a `KVCache`. */
export interface NativeCache {
  length(): number;
  truncate(length: number): void;
  dispose(): void;
}

/** A model and its engine, which is closed if this is collected. */
export interface NativeModel {
  open(): ModelInfo;
  tokenizer(): NativeTokenizer | null;
  generationDefaults(): string;
  gather(isOn: boolean): void;
  submit(
    prompt: NativePrompt,
    options: NativeGenerationOptions,
    mode: RequestMode,
    events: NativeEvents,
    id: number,
  ): NativeRequest;
  forward(batch: Uint32Array[], cache: NativeCache | undefined, events: NativeEvents, id: number): NativeRequest;
  createCache(): NativeCache;
  stats(): ModelStats;
  dispose(): Promise<void>;
}

/** The addon's part for language models. */
export interface ModelAddon {
  NativeEvents: new (wake: () => void) => NativeEvents;
  NativeLoad: new () => {
    run(path: string, options: LoadOptions, events: NativeEvents, id: number): Promise<NativeModel>;
    cancel(): void;
  };
  createModel(config: string, seed: number, options: LoadOptions, faulty: boolean): Promise<NativeModel>;
}
