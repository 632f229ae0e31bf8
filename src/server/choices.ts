import type { Chunk, Completion, GenerationConfig, Input } from '../generation/types.js';
import type { Model } from '../model/types.js';
import type { Exchange } from './exchange.js';
import { pace } from './pace.js';

/** A piece of one of a request's answers. Choice `index` answers prompt `floor(index / n)`. */
export interface ChoiceChunk {
  index: number;
  chunk: Chunk;
}

/** The answers to a request, once all are queued. Their chunks come in the order in which they are made. */
export interface Choices extends AsyncIterable<ChoiceChunk> {
  /** The length of the first prompt. */
  promptTokens: number;
}

/** Queues `n` answers to each input. It resolves once all are admitted, so that a refusal still gets its own status. */
export async function submitChoices(
  exchange: Exchange,
  model: Model,
  inputs: readonly Input[],
  n: number,
  config: GenerationConfig,
): Promise<Choices> {
  const submissions = [];
  // One at a time: a refusal spares the rest.
  for (const input of inputs) {
    for (let choice = 0; choice < n; choice++) {
      await exchange.pace();
      const seed = config.seed === undefined ? undefined : (config.seed + choice) % Number.MAX_SAFE_INTEGER;
      const submission = await model.submit(input, { ...config, seed, signal: exchange.signal });
      for (const warning of submission.warnings) exchange.warnings.add(warning);
      submissions.push(submission);
    }
  }
  const streams = submissions.map((chunks, index) => measured(exchange, chunks, index % n === 0));
  return Object.assign(interleave(streams), { promptTokens: submissions[0]?.promptTokens ?? 0 });
}

/** The chunks of a request that has one answer. */
export async function* soleChoice(choices: Choices): AsyncGenerator<Chunk> {
  for await (const { chunk } of choices) yield chunk;
}

/** Waits for the whole answers, in the order of their choices. */
export async function completionsOf(chunks: AsyncIterable<ChoiceChunk>): Promise<Completion[]> {
  const completions: Completion[] = [];
  for await (const { index, chunk } of chunks) {
    if (chunk.completion) completions[index] = chunk.completion;
    await pace();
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
