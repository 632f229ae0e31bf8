import { awaitNative, callNative, type NativeConversation, type NativeTokenizer } from '../addon/index.js';
import { checked } from '../errors/checks.js';
import { ConfigError, invalidArgument } from '../errors/index.js';
import { checkInteger, isRecord } from '../errors/validate.js';
import { type JsonLimits, toJson } from '../schemas/json.js';
import { toJsonSchema } from '../schemas/standard.js';
import { CHAT_CHECKS } from './options.js';
import type { ChatOptions, InputMessage } from './types.js';

const LIMITS: JsonLimits = {
  depth: 64,
  values: 200_000,
  characters: 8 * 2 ** 20,
  refuse(reason, isTooLarge) {
    const message = `the conversation, with its tools and templateArgs, cannot be used: ${reason}`;
    return isTooLarge ? new ConfigError('CONTEXT_OVERFLOW', message) : invalidArgument(message);
  },
};

/** A tool without what only a program can use. The core checks its shape. */
function described(tool: unknown, index: number): unknown {
  if (!isRecord(tool) || !isRecord(tool.function)) return tool;
  const parameters = toJsonSchema(`tools[${index}].function.parameters`, tool.function.parameters);
  return { ...tool, execute: undefined, function: { ...tool.function, parameters, execute: undefined } };
}

/** Messages with their options, from `Tokenizer.prepareChat`. Later changes to either do not reach it. */
export class PreparedChat {
  readonly #native: NativeConversation;

  /** @internal */
  constructor(tokenizer: NativeTokenizer, messages: readonly InputMessage[], unchecked: ChatOptions) {
    const options = checked('chat options', unchecked, CHAT_CHECKS);
    const date = new Date();
    const now = date.getTime() - date.getTimezoneOffset() * 60_000;
    const json = toJson({ ...options, messages, tools: options.tools?.map(described), now }, LIMITS);
    this.#native = callNative(() => tokenizer.conversation(json));
  }

  /** @internal */
  get native(): NativeConversation {
    return this.#native;
  }

  /** The prompt's ids, found off the JavaScript thread. Rejects with `CONTEXT_OVERFLOW` past `maxTokens`. */
  async encode(maxTokens?: number): Promise<number[]> {
    return Array.from(await this.encodeAsync(maxTokens));
  }

  /** Like {@link encode}, without the copy into an array. @internal */
  encodeAsync(maxTokens = Infinity): Promise<Uint32Array> {
    return awaitNative(() => this.#native.encodeAsync(tokenLimit(maxTokens)));
  }
}

/** A caller's limit on tokens, as the addon takes it. @internal */
export function tokenLimit(maxTokens: number): number {
  return maxTokens === Infinity ? 2 ** 32 - 1 : checkInteger('maxTokens', maxTokens, 0, 2 ** 32 - 1);
}
