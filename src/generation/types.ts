import type { PreparedChat } from '../chat/prepared.js';
import type { ChatOptions, InputMessage, ToolCall, ToolChoice } from '../chat/types.js';
import type { Adapter } from '../model/types.js';
import type { StandardSchema } from '../schemas/standard.js';

/** A prompt: text, token ids, or chat messages in OpenAI's shape. */
export type Input = string | readonly number[] | Uint32Array | readonly InputMessage[] | PreparedChat;

/** How to generate. Unset fields come from the checkpoint's own settings, then from these defaults. */
export interface GenerationConfig<Parsed = unknown> extends ChatOptions {
  /** Default: until the end token or a full context. */
  maxNewTokens?: number;
  /** No end token is chosen until the answer has this many tokens. */
  minNewTokens?: number;
  /** Once the reasoning has this many tokens it is closed, and the answer begins. */
  maxReasoningTokens?: number;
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
  /** No run of this many tokens occurs twice, counting those in the prompt. 0 turns it off. */
  noRepeatNgramSize?: number;
  /** Words, or runs of token ids, that the answer never completes. */
  badWords?: readonly (string | readonly number[])[];
  /** Token ids that are never chosen. */
  suppressTokens?: readonly number[];
  /** Token ids that may not begin the answer. */
  beginSuppressTokens?: readonly number[];
  /** The only token ids that may be chosen. */
  allowedTokens?: readonly number[];
  /** The same seed gives the same samples, whatever else the model is doing. Default: random. */
  seed?: number;
  /** Text that ends the answer, and is left out of it. */
  stop?: string | readonly string[];
  /** More token ids that end the answer, as its end tokens do. */
  stopTokens?: readonly number[];
  /** Keeps the stop string in the text. */
  includeStop?: boolean;
  /** `false` spells control tokens out in the text. Default: true. */
  skipSpecialTokens?: boolean;
  /** Treats end tokens as any other. */
  ignoreEos?: boolean;
  /** Reports the chosen token's log-probability, and this many alternatives, before penalties and temperature. */
  logprobs?: number;
  /** Constrains the answer to JSON that fits this JSON Schema, or this Standard Schema, which also gives `parsed`. */
  jsonSchema?: StandardSchema<Parsed> | object;
  /** Constrains the answer to match this regular expression. */
  regex?: string;
  /** Whether the model may, must or must not call a tool. */
  toolChoice?: ToolChoice;
  /** `false` ends the answer after its first call. */
  parallelToolCalls?: boolean;
  /** A LoRA adapter from this model's `loadAdapter`. */
  adapter?: Adapter;
  /** Drafts tokens from the context and verifies them in one pass. It never changes the output. Default: true. */
  speculate?: boolean;
  /** Cancels the request, which then rejects with `signal.reason`. */
  signal?: AbortSignal;
}

/** A {@link GenerationConfig} in which `null` also means unset. */
export type GenerationOptions<Parsed = unknown> = {
  [Name in keyof GenerationConfig<Parsed>]?: GenerationConfig<Parsed>[Name] | null;
};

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
export interface Chunk<Parsed = unknown> {
  /** Whole characters. Empty while text is held back, as part of a character or the start of a stop string is. */
  text: string;
  /** The tokens generated since the previous chunk. */
  tokens: number[];
  /** One entry for each of `tokens`, if `logprobs` was set. */
  logprobs?: TokenLogprob[];
  /** A piece of the model's reasoning. */
  reasoning?: string;
  /** Pieces of tool calls. */
  toolCalls?: ToolCallDelta[];
  /** The whole answer, on the last chunk only. */
  completion?: Completion<Parsed>;
}

/** Why an answer ended: an end token or a stop string, a length limit, or calls of tools. */
export type FinishReason = 'stop' | 'length' | 'tool_calls';

/** The token counts of a request. */
export interface Usage {
  promptTokens: number;
  /** The prompt tokens that came from the prefix cache. */
  cachedTokens: number;
  completionTokens: number;
  /** The completion tokens that are reasoning, if any are. */
  reasoningTokens?: number;
}

/** The timing of a request, counted from its submission. */
export interface Timing {
  firstTokenMs: number;
  totalMs: number;
  /** The speed of decoding, after the first token. */
  tokensPerSecond: number;
}

/** A whole answer. */
export interface Completion<Parsed = unknown> {
  text: string;
  /** New tokens only, without the end token that stopped them. */
  tokens: number[];
  finishReason: FinishReason;
  /** The stop string that ended the answer, if one did. */
  stopSequence?: string;
  /** One entry for each of `tokens`, if `logprobs` was set. */
  logprobs?: TokenLogprob[];
  toolCalls?: ToolCall[];
  /** The model's reasoning, which `text` leaves out. */
  reasoning?: string;
  /** What a Standard Schema in `jsonSchema` made of `text`. Absent if it was cut off, calls tools, or fails a refinement. */
  parsed?: Parsed;
  /** The settings of the request that had no effect, and why. */
  warnings?: string[];
  usage: Usage;
  timing: Timing;
}

/** The chunks of a request that the engine has accepted. */
export interface Submission<Parsed = unknown> extends AsyncIterable<Chunk<Parsed>> {
  /** The settings of the request that have no effect, and why. */
  readonly warnings: readonly string[];
  /** The length of the prompt. */
  readonly promptTokens: number;
}
