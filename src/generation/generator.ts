import { callNative } from '../addon/index.js';
import type { OutputPlan } from '../answers/index.js';
import { PreparedChat } from '../chat/prepared.js';
import type { NativeModel, RequestMode } from '../model/addon.js';
import type { Model } from '../model/types.js';
import type { NativePrompt, Tokenizer } from '../tokenizer/index.js';
import { checkpointDefaults, engineOptions } from './defaults.js';
import { Generation } from './generation.js';
import { checkIds, checkTextSize, isChat } from './input.js';
import { checkGenerationConfig } from './options.js';
import type { GenerationConfig, GenerationOptions, Input } from './types.js';

/** Schemas, grammars and tool parsers are most of the facade's code, and a plain completion needs none of it. */
function planOutput(config: GenerationConfig, tokenizer: Tokenizer, chatPrompt?: string): OutputPlan {
  const tools = require('../answers/index.js') as typeof import('../answers/index.js');
  return tools.planOutput(config, tokenizer, chatPrompt);
}

/** Starts the generations of one model, and knows those that are open. */
export class Generator {
  readonly #model: Model;
  readonly #native: NativeModel;
  readonly #gather: () => void;
  /** The checkpoint's settings, in the library's names. */
  readonly defaults: GenerationConfig;
  readonly #open = new Set<Generation>();

  /** `gather` lets the requests of this tick share their first step. */
  constructor(model: Model, native: NativeModel, gather: () => void) {
    this.#model = model;
    this.#native = native;
    this.#gather = gather;
    this.defaults = checkpointDefaults(JSON.parse(native.generationDefaults()));
  }

  /** Fails every open generation. */
  interrupt(error: () => unknown): void {
    for (const generation of this.#open) generation.interrupt(error());
  }

  start(input: Input, unchecked: GenerationOptions | undefined, mode: RequestMode): Generation {
    const config = checkGenerationConfig(unchecked ?? {});
    config.signal?.throwIfAborted();
    const { prompt, plan } = this.#prepare(input, config);
    const options = engineOptions(config, this.defaults, plan, this.#model.info.vocabSize);
    this.#gather();
    return new Generation({
      model: this.#model,
      open: this.#open,
      submit: ({ events, id }) => callNative(() => this.#native.submit(prompt, options, mode, events, id)),
      signal: config.signal,
      parser: plan.parser,
      wantsLogprobs: config.logprobs !== undefined,
    });
  }

  #prepare(input: Input, config: GenerationConfig): { prompt: NativePrompt; plan: OutputPlan } {
    const { tools, toolChoice, templateArgs, jsonSchema, regex } = config;
    if (input instanceof PreparedChat) return this.#prepare(input.messages, { ...config, ...input.options });
    if (isChat(input)) {
      const prompt = this.#model.tokenizer.chatPrompt(input, { tools, templateArgs });
      return { prompt, plan: planOutput(config, this.#model.tokenizer, checkTextSize(prompt.text, this.#model.info)) };
    }
    const prompt =
      typeof input === 'string'
        ? { text: checkTextSize(input, this.#model.info) }
        : { ids: checkIds(input, this.#model.info, 'the input to be a string, token ids or chat messages') };
    const isPlain = [tools, toolChoice, jsonSchema, regex].every((option) => option === undefined);
    return { prompt, plan: isPlain ? { keepControl: false } : planOutput(config, this.#model.tokenizer) };
  }
}
