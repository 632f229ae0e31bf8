import type { Message } from '../chat/types.js';
import { invalidArgument } from '../errors/index.js';
import { checkInteger, isRecord, show } from '../errors/validate.js';
import { checkGenerationConfig } from '../generation/options.js';
import type { Chunk, Completion, GenerationConfig } from '../generation/types.js';
import { onAbort } from '../model/abort.js';
import type { Model } from '../model/types.js';
import { copyMessages, withSystem } from './history.js';
import { Turn, unlessAborted } from './turn.js';
import type { Chat, ChatConfig, ChatInput, CreateChatOptions } from './types.js';

const DEFAULT_MAX_STEPS = 8;

type Settings = GenerationConfig & { maxSteps?: number };

/** Checks a config, and returns the fields that are set. */
function settingsOf(config: unknown): Settings {
  if (!isRecord(config)) throw invalidArgument(`the chat's config must be an object, got ${show(config)}`);
  const { maxSteps, ...generation } = config;
  return {
    ...checkGenerationConfig(generation),
    ...(maxSteps != null && { maxSteps: checkInteger('maxSteps', maxSteps, 1) }),
  };
}

class Conversation<Usual> implements Chat<Usual> {
  readonly #model: Model;
  readonly #settings: Settings;
  #messages: readonly Message[];
  /** Resolves when every turn so far has ended. */
  #idle: Promise<unknown> = Promise.resolve();

  constructor(model: Model, messages: readonly Message[], settings: Settings) {
    this.#model = model;
    this.#messages = messages;
    this.#settings = settings;
  }

  get messages(): readonly Message[] {
    return [...this.#messages];
  }

  async send<Parsed = Usual>(input: ChatInput, config?: ChatConfig<Parsed>): Promise<Completion<Parsed>> {
    let completion: Completion | undefined;
    for await (const chunk of this.#take(input, config, 'send')) completion = chunk.completion;
    return completion as Completion<Parsed>;
  }

  stream<Parsed = Usual>(input: ChatInput, config?: ChatConfig<Parsed>): AsyncIterable<Chunk<Parsed>> {
    return this.#take(input, config, 'stream') as AsyncIterable<Chunk<Parsed>>;
  }

  async *#take(input: unknown, config: ChatConfig | undefined, mode: 'send' | 'stream'): AsyncGenerator<Chunk, void> {
    if (typeof input !== 'string' && !Array.isArray(input)) {
      throw invalidArgument(`a chat takes a string or an array of messages, got ${show(input)}`);
    }
    const added = copyMessages('input', typeof input === 'string' ? [{ role: 'user', content: input }] : input);
    const own = settingsOf(config ?? {});
    const { maxSteps = DEFAULT_MAX_STEPS, ...merged } = { ...this.#settings, ...own };
    const signals = [this.#settings.signal, own.signal].filter((signal) => signal != null);
    const signal = signals.length > 1 ? AbortSignal.any(signals) : signals[0];

    const earlier = this.#idle;
    let release = () => {};
    this.#idle = new Promise<void>((resolve) => {
      release = resolve;
    }).then(() => earlier);
    let turn: Turn | undefined;
    // Ends the turn once. A reader may stop at the last chunk, or abort and never read again.
    const end = () => {
      this.#messages = turn?.messages ?? this.#messages;
      turn = undefined;
      release();
    };
    const stopWatching = onAbort(mode === 'stream' ? signal : undefined, end);
    try {
      await unlessAborted(earlier, signal);
      turn = new Turn(this.#model, [...this.#messages, ...added], { ...merged, signal });
      for await (const chunk of turn.run(maxSteps)) {
        if (chunk.completion) end();
        yield chunk;
      }
    } catch (error) {
      turn = undefined;
      throw error;
    } finally {
      stopWatching();
      end();
    }
  }
}

/** What `model.createChat` does. @internal */
export function createChat<Parsed>(model: Model, options?: CreateChatOptions<Parsed> | null): Chat<Parsed> {
  const given: unknown = options ?? {};
  if (!isRecord(given)) throw invalidArgument(`the options of createChat must be an object, got ${show(given)}`);
  const { system, messages, ...config } = given;
  if (system != null && typeof system !== 'string')
    throw invalidArgument(`system must be a string, got ${show(system)}`);
  return new Conversation(model, withSystem(copyMessages('messages', messages ?? []), system), settingsOf(config));
}
