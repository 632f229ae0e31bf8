import { callNative, type NativeModel } from '../addon/index.js';
import { chatOptionsOf } from '../chat/options.js';
import { PreparedChat } from '../chat/prepared.js';
import { invalidArgument } from '../errors/index.js';
import { nativeAdapter } from '../model/adapter.js';
import type { Model } from '../model/types.js';
import { isStandardSchema } from '../schemas/standard.js';
import { checkpointDefaults } from './defaults.js';
import { engineOptions } from './engine-options.js';
import { Generation } from './generation.js';
import { checkIds, checkTextSize, isChat } from './input.js';
import { checkGenerationConfig } from './options.js';
import type { GenerationConfig, GenerationOptions, Input } from './types.js';

/** The method that opened a request. `generate` gets one chunk, and only `submit` waits until it is queued. */
export type RequestMode = 'generate' | 'stream' | 'submit';

/** The options that mean nothing for a text or ids. */
const FOR_CHATS = ['template', 'reasoningEffort', 'maxReasoningTokens', 'continueFinalMessage'] as const;
/** Callers choose some words of a warning, so only this many different ones reach the process. */
const MAX_WARNINGS = 64;

/** Starts the generations of one model, and knows those that are open. */
export class Generator {
  readonly #model: Model;
  readonly #native: NativeModel;
  readonly #gather: () => void;
  /** The checkpoint's settings, in the library's names. */
  readonly defaults: Readonly<GenerationConfig>;
  readonly #open = new Set<Generation>();
  readonly #warned = new Set<string>();

  /** `gather` lets the requests of this tick share their first step. */
  constructor(model: Model, native: NativeModel, gather: () => void) {
    this.#model = model;
    this.#native = native;
    this.#gather = gather;
    this.defaults = Object.freeze(checkpointDefaults(JSON.parse(native.generationDefaults())));
  }

  /** Fails every open generation. */
  interrupt(error: () => unknown): void {
    for (const generation of this.#open) generation.interrupt(error());
  }

  start(input: Input, unchecked: GenerationOptions | undefined, mode: RequestMode): Generation {
    const config = checkGenerationConfig(unchecked ?? {});
    config.signal?.throwIfAborted();
    const options = engineOptions(config, this.defaults, this.#model.info.vocabSize);
    const adapter = nativeAdapter(config.adapter);
    const prepared = isChat(input) ? this.#model.tokenizer.prepareChat(input, chatOptionsOf(config)) : input;
    const prompt = prepared instanceof PreparedChat ? prepared.native : this.#plainPrompt(prepared, config);
    const unused =
      prepared instanceof PreparedChat ? [] : FOR_CHATS.filter((name) => (config[name] ?? false) !== false);
    this.#gather();
    return new Generation({
      model: this.#model,
      open: this.#open,
      submit: ({ events, id }) => callNative(() => this.#native.submit(prompt, options, adapter, mode, events, id)),
      signal: config.signal,
      schema: isStandardSchema(config.jsonSchema) ? config.jsonSchema : undefined,
      wantsLogprobs: config.logprobs !== undefined,
      warnings: unused.map((name) => `${name} has no effect, since the input is not chat messages`),
      onWarning: (warning) => this.#warn(warning),
    });
  }

  #plainPrompt(input: unknown, { tools, toolChoice }: GenerationConfig): string | Uint32Array {
    const { info } = this.#model;
    if (tools?.length && toolChoice !== 'none') throw invalidArgument('tools need chat messages as the input');
    if (typeof input === 'string') return checkTextSize(input, info);
    return checkIds(input, info, 'the input to be a string, token ids or chat messages');
  }

  #warn(warning: string): void {
    if (this.#warned.has(warning) || this.#warned.size >= MAX_WARNINGS) return;
    this.#warned.add(warning);
    process.emitWarning(warning, 'TokenloomWarning');
  }
}
