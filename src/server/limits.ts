/** The fixed limits on a request. Those that an operator can change are in options.ts. */
export const LIMITS = {
  /** Arrays and objects inside one another, in a body. */
  nesting: 64,
  /** Arrays and objects in a body. Parsing millions of them would stall every open stream. */
  containers: 100_000,
  /** Values in a body, besides the token ids of prompts. */
  values: 200_000,
  /** Keys in a body. One costs as much as many values, and more again in a large object. */
  keys: 100_000,
  keysOfObject: 10_000,
  /** Integers in a body that a double cannot hold. */
  longIntegers: 10_000,
  /** `n`. */
  choices: 16,
  /** Prompts times `n`. */
  sequences: 128,
  /** With `echo` and `logprobs`: the tokens of all prompts, times `n`, times `logprobs + 1`. */
  echoedLogprobs: 4_000_000,
  messages: 4096,
  tools: 128,
  stopStrings: 16,
  /** Each of a request's sequences gets a copy of the stop strings. */
  stopCharacters: 4096,
  /** Entries of `logit_bias`, `stop_token_ids`, `bad_words` and `guided_choice`. */
  listEntries: 1024,
  /** All of `guided_choice`, which becomes one regex. The core takes none that is longer. */
  choiceCharacters: 32_768,
  /** A text in `logit_bias` or `bad_words`. */
  wordCharacters: 64,
  topLogprobs: 20,
  /** Texts to embed, and documents to rerank. */
  texts: 2048,
  /** The `prompt` that goes before each of them. */
  promptCharacters: 4096,
  /** Token ids in a body, and what `/tokenize` and `count_tokens` give. */
  tokens: 2 ** 20,
} as const;
