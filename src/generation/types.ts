import type { Message, Tool, ToolCall, ToolChoice } from '../chat/types.js';

/** A prompt: text, token ids, or chat messages in OpenAI's shape. */
export type Input = string | readonly number[] | Uint32Array | readonly Message[];

/** How to generate. Unset fields come from the checkpoint's `generation_config.json`, then from these defaults. */
export interface GenerationConfig {
  /** Default: until the end token or a full context. */
  maxNewTokens?: number;
  /** 0 is greedy; above 0 samples. Default: greedy. */
  temperature?: number;
  /** `false` forces greedy; `true` samples, at temperature 1 unless one is set. */
  doSample?: boolean;
  /** Samples among this many of the likeliest tokens. 0 turns it off. */
  topK?: number;
  /** Samples among the likeliest tokens that together hold this much probability. */
  topP?: number;
  /** Drops tokens whose probability is below this fraction of the likeliest one's. */
  minP?: number;
  /** Above 1, discourages tokens of the prompt and the answer, as in `transformers`. */
  repetitionPenalty?: number;
  /** Subtracted from the logit of each token that the answer already has. */
  presencePenalty?: number;
  /** Subtracted from a token's logit once for each time that the answer has it. */
  frequencyPenalty?: number;
  /** Added to the logits of these token ids. `-Infinity` bans a token. */
  logitBias?: Record<number, number>;
  /** The same seed gives the same samples, whatever else the model is doing. Default: random. */
  seed?: number;
  /** Text that ends the answer, and is left out of it. */
  stop?: string | readonly string[];
  /** Treats end tokens as any other. */
  ignoreEos?: boolean;
  /** Reports the chosen token's log-probability, and this many alternatives, before penalties and temperature. */
  logprobs?: number;
  /** Constrains the answer to JSON that fits this schema. */
  jsonSchema?: object;
  /** Constrains the answer to match this regular expression. */
  regex?: string;
  /** Functions that the model may call, in OpenAI's shape. */
  tools?: readonly Tool[];
  /** Whether the model may, must or must not call a tool. */
  toolChoice?: ToolChoice;
  /** More variables for the chat template, such as `enable_thinking`. */
  templateArgs?: Record<string, unknown>;
  /** Drafts tokens from the context and verifies them in one pass. It never changes the output. Default: true. */
  speculate?: boolean;
  /** Cancels the request, which then rejects with `signal.reason`. */
  signal?: AbortSignal;
}

/** The log-probability of a generated token, and the likeliest tokens at its position, likeliest first. */
export interface TokenLogprob {
  token: number;
  logprob: number;
  top: { token: number; logprob: number }[];
}

/** A piece of a tool call. The `arguments` of the pieces with one `index` join to the call's JSON text. */
export interface ToolCallDelta {
  index: number;
  id?: string;
  name?: string;
  arguments: string;
}

/** A piece of an answer. */
export interface Chunk {
  /** Whole characters. Empty while text is held back, as part of a character or the start of a stop string is. */
  text: string;
  /** The tokens generated since the previous chunk. */
  tokens: number[];
  /** One entry for each of `tokens`, if `logprobs` was set. */
  logprobs?: TokenLogprob[];
  /** A piece of the model's `<think>` text. */
  reasoning?: string;
  /** Pieces of tool calls. */
  toolCalls?: ToolCallDelta[];
  /** The whole answer, on the last chunk only. */
  completion?: Completion;
}

/** Why an answer ended: an end token or a stop string, a length limit, or calls of tools. */
export type FinishReason = 'stop' | 'length' | 'tool_calls';

/** The token counts of a request. */
export interface Usage {
  promptTokens: number;
  /** The prompt tokens that came from the prefix cache. */
  cachedTokens: number;
  completionTokens: number;
}

/** The timing of a request, counted from its submission. */
export interface Timing {
  firstTokenMs: number;
  totalMs: number;
  /** The speed of decoding, after the first token. */
  tokensPerSecond: number;
}

/** A whole answer. */
export interface Completion {
  text: string;
  /** New tokens only, without the end token that stopped them. */
  tokens: number[];
  finishReason: FinishReason;
  /** One entry for each of `tokens`, if `logprobs` was set. */
  logprobs?: TokenLogprob[];
  toolCalls?: ToolCall[];
  /** The model's `<think>` text, which `text` leaves out. */
  reasoning?: string;
  usage: Usage;
  timing: Timing;
}
