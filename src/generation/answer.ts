import type { NativeSummary } from '../addon/index.js';
import { joinCalls } from '../chat/calls.js';
import type { ToolCall } from '../chat/types.js';
import type { ChunkEvent } from './events.js';
import type { Chunk, Completion, TokenLogprob } from './types.js';

/** Makes chunks of the engine's events, and a completion of them all. */
export class Answer {
  #text = '';
  #reasoning = '';
  readonly #tokens: number[] = [];
  readonly #toolCalls: ToolCall[] = [];
  readonly #logprobs: TokenLogprob[] | undefined;

  constructor(wantsLogprobs: boolean) {
    this.#logprobs = wantsLogprobs ? [] : undefined;
  }

  add(event: ChunkEvent, warnings: readonly string[]): Chunk {
    const { text, tokens, reasoning, toolCalls, logprobs = [], summary } = event;
    this.#text += text;
    this.#reasoning += reasoning ?? '';
    for (const token of tokens) this.#tokens.push(token);
    for (const entry of logprobs) this.#logprobs?.push(entry);
    joinCalls(this.#toolCalls, toolCalls ?? []);

    const chunk: Chunk = { text, tokens };
    if (this.#logprobs) chunk.logprobs = logprobs;
    if (reasoning) chunk.reasoning = reasoning;
    if (toolCalls) chunk.toolCalls = toolCalls;
    if (summary) chunk.completion = this.#complete(summary, event.stop, warnings);
    return chunk;
  }

  #complete(summary: NativeSummary, stop: string | undefined, warnings: readonly string[]): Completion {
    const finishReason = summary.reason === 'cancelled' ? 'length' : summary.reason;
    const completion: Completion = { text: this.#text, tokens: this.#tokens, finishReason, ...countsOf(summary) };
    if (this.#logprobs) completion.logprobs = this.#logprobs;
    if (this.#reasoning !== '') completion.reasoning = this.#reasoning;
    if (this.#toolCalls.length > 0) completion.toolCalls = this.#toolCalls;
    if (stop !== undefined) completion.stopSequence = stop;
    if (warnings.length > 0) completion.warnings = [...warnings];
    return completion;
  }
}

export function countsOf(summary: NativeSummary): Pick<Completion, 'usage' | 'timing'> {
  const { promptTokens, cachedTokens, completionTokens, reasoningTokens, firstTokenMs, totalMs, tokensPerSecond } =
    summary;
  return {
    usage: { promptTokens, cachedTokens, completionTokens, ...(reasoningTokens > 0 && { reasoningTokens }) },
    timing: { firstTokenMs, totalMs, tokensPerSecond },
  };
}
