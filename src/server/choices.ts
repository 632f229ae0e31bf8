import type { Chunk, Completion, GenerationConfig, Input } from '../generation/types.js';
import type { Model } from '../model/types.js';
import type { Exchange } from './exchange.js';

/** A piece of one of a request's answers. Choice `index` answers prompt `floor(index / n)`. */
export interface ChoiceChunk {
  index: number;
  chunk: Chunk;
}

/**
 * Queues `n` answers to each input. It resolves once all are admitted, so that a refusal still gets a status of its
 * own. The chunks then come in the order in which they are made.
 */
export async function submitChoices(
  exchange: Exchange,
  model: Model,
  inputs: readonly Input[],
  n: number,
  config: GenerationConfig,
): Promise<AsyncIterable<ChoiceChunk>> {
  const streams = [];
  // One at a time: each renders its template on this thread, and a refusal spares the rest.
  for (const input of inputs) {
    for (let choice = 0; choice < n; choice++) {
      const seed = config.seed === undefined ? undefined : (config.seed + choice) % Number.MAX_SAFE_INTEGER;
      const chunks = await model.submit(input, { ...config, seed, signal: exchange.signal });
      streams.push(measured(exchange, chunks, choice === 0));
    }
  }
  return interleave(streams);
}

/** Waits for the whole answers, in the order of their choices. */
export async function completionsOf(chunks: AsyncIterable<ChoiceChunk>): Promise<Completion[]> {
  const completions: Completion[] = [];
  for await (const { index, chunk } of chunks) {
    if (chunk.completion) completions[index] = chunk.completion;
  }
  return completions;
}

/** OpenAI's `usage`, once the answers have ended. */
export function usageOf({ work: { promptTokens = 0, cachedTokens = 0, completionTokens = 0 } }: Exchange) {
  return {
    prompt_tokens: promptTokens,
    completion_tokens: completionTokens,
    total_tokens: promptTokens + completionTokens,
    prompt_tokens_details: { cached_tokens: cachedTokens },
  };
}

/** Counts and times the chunks as they pass. As at OpenAI, a prompt counts once however many answers it has. */
async function* measured(exchange: Exchange, chunks: AsyncIterable<Chunk>, countsPrompt: boolean) {
  const { work, metrics } = exchange;
  let tokens = 0;
  let previousAt = exchange.startedAt;
  for await (const chunk of chunks) {
    const fresh = chunk.tokens.length;
    if (fresh > 0) {
      const now = performance.now();
      const seconds = (now - previousAt) / 1000;
      if (tokens === 0) metrics.firstToken.observe(seconds);
      else for (let token = 0; token < fresh; token++) metrics.betweenTokens.observe(seconds / fresh);
      work.firstTokenMs ??= Math.round(now - exchange.startedAt);
      previousAt = now;
    }
    const usage = chunk.completion?.usage;
    const total = usage?.completionTokens ?? tokens + fresh;
    work.completionTokens = (work.completionTokens ?? 0) + total - tokens;
    tokens = total;
    if (usage && countsPrompt) {
      work.promptTokens = (work.promptTokens ?? 0) + usage.promptTokens;
      work.cachedTokens = (work.cachedTokens ?? 0) + usage.cachedTokens;
    }
    yield chunk;
  }
}

/** Reads all the streams at once, each at most one chunk ahead. `Promise.race` would leak on a stream that waits. */
async function* interleave(streams: AsyncIterator<Chunk>[]): AsyncGenerator<ChoiceChunk> {
  const settled: { index: number; next: Promise<IteratorResult<Chunk>> }[] = [];
  let wake = () => {};
  const advance = (index: number) => {
    const next = (streams[index] as AsyncIterator<Chunk>).next();
    const report = () => {
      settled.push({ index, next });
      wake();
    };
    next.then(report, report);
  };
  for (const index of streams.keys()) advance(index);

  for (let open = streams.length; open > 0; ) {
    const first = settled.shift();
    if (!first) {
      await new Promise<void>((resolve) => {
        wake = resolve;
      });
      continue;
    }
    const { done, value } = await first.next;
    if (done) {
      open--;
    } else {
      advance(first.index);
      yield { index: first.index, chunk: value };
    }
  }
}
