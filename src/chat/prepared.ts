import type { Tokenizer } from '../tokenizer/index.js';
import type { ChatOptions, InputMessage } from './types.js';

/** Messages with their options, from {@link Tokenizer.prepareChat}. */
export class PreparedChat {
  /** @internal */
  constructor(
    private readonly tokenizer: Tokenizer,
    readonly messages: readonly InputMessage[],
    readonly options: ChatOptions,
  ) {}

  /** The prompt's ids, found off the JavaScript thread. Rejects with `CONTEXT_OVERFLOW` past `maxTokens`. */
  encode(maxTokens = 2 ** 32 - 1): Promise<number[]> {
    return this.tokenizer.encodePrompt(this.messages, maxTokens, this.options);
  }
}
