import { setImmediate } from 'node:timers/promises';
import type { TokenLogprob } from '../generation/types.js';
import type { Model } from '../model/types.js';
import type { ScoredToken } from './logprobs.js';

/** Bounds the logits in memory, which for a whole prompt could be gigabytes. */
const TOKENS_PER_PASS = 32;

/** The log-probability of each token of a prompt, with `top` alternatives. Evaluation harnesses ask for these. */
export async function scorePrompt(
  model: Model,
  ids: number[],
  top: number,
  signal: AbortSignal,
): Promise<ScoredToken[]> {
  const scores: ScoredToken[] = ids.slice(0, 1).map((token) => ({ token, logprob: null, top: null }));
  const { vocabSize } = model.info;
  const cache = model.createCache();
  try {
    for (let start = 1; start < ids.length; start += TOKENS_PER_PASS) {
      const targets = ids.slice(start, start + TOKENS_PER_PASS);
      const { data } = await model.forward(ids.slice(start - 1, start - 1 + targets.length), { cache });
      for (const [row, token] of targets.entries()) {
        scores.push(score(data.subarray(row * vocabSize, (row + 1) * vocabSize), token, top));
        // A row takes milliseconds, and other requests need the event loop too.
        await setImmediate();
        signal.throwIfAborted();
      }
    }
  } finally {
    cache.dispose();
  }
  return scores;
}

function score(logits: Float32Array, token: number, top: number): TokenLogprob {
  const logit = (id: number | undefined) => logits[id as number] as number;
  const kept = Math.max(top, 1);
  const likeliest: number[] = [];
  for (let id = 0; id < logits.length; id++) {
    if (likeliest.length === kept && logit(id) <= logit(likeliest[kept - 1])) continue;
    likeliest.splice(likeliest.findLastIndex((other) => logit(other) >= logit(id)) + 1, 0, id);
    likeliest.length = Math.min(likeliest.length, kept);
  }
  const max = logit(likeliest[0]);
  const logTotal = max + Math.log(logits.reduce((sum, value) => sum + Math.exp(value - max), 0));
  const entry = (id: number) => ({ token: id, logprob: logit(id) - logTotal });
  return { ...entry(token), top: likeliest.slice(0, top).map(entry) };
}
