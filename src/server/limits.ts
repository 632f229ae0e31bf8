/** The fixed limits on a request. Those that an operator can change are in options.ts. */
export const LIMITS = {
  /** Arrays and objects inside one another, in a body. */
  nesting: 64,
  /** Arrays and objects in a body. Parsing millions of them would stall every open stream. */
  containers: 100_000,
  /** `n`. */
  choices: 16,
  /** Prompts times `n`. */
  sequences: 128,
  messages: 4096,
  tools: 128,
  stopStrings: 16,
  logitBiases: 1024,
  topLogprobs: 20,
  embeddingInputs: 2048,
} as const;
