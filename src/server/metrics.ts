import { Counter, Gauge, Histogram, Registry } from 'prom-client';
import type { ModelStats } from '../model/types.js';

const LONG_SECONDS = [0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 25, 60, 120, 300, 600];
const TOKEN_SECONDS = [0.0025, 0.005, 0.01, 0.02, 0.035, 0.05, 0.075, 0.1, 0.15, 0.25, 0.5, 1, 2.5, 10];

/** One server's metrics. They have a registry of their own, so that the app around the server can have its too. */
export type Metrics = ReturnType<typeof createMetrics>;

/** `stats` has an entry for each model, and none while they are loading. */
export function createMetrics(stats: () => ModelStats[]) {
  const registry = new Registry();
  const registers = [registry];
  type Reading = (stats: ModelStats) => number;
  const total = (read: Reading) => stats().reduce((sum, each) => sum + read(each), 0);
  const highest = (read: Reading) => Math.max(0, ...stats().map(read));
  const gauge = (name: string, help: string, read: Reading, overModels = total) =>
    new Gauge({
      name,
      help,
      registers,
      collect() {
        this.set(overModels(read));
      },
    });
  // The engine's own counts include the work done for clients that left.
  const engineCounter = (name: string, help: string, read: Reading) =>
    new Counter({
      name,
      help,
      registers,
      collect() {
        this.reset();
        this.inc(total(read));
      },
    });
  const histogram = (name: string, help: string, buckets: number[]) =>
    new Histogram({ name, help, buckets, registers });

  // Inference routers and autoscalers look for these three by vLLM's names.
  gauge('vllm:num_requests_running', 'Sequences that are generating.', (now) => now.running);
  gauge('vllm:num_requests_waiting', 'Sequences that wait for their turn.', (now) => now.waiting);
  gauge(
    'vllm:kv_cache_usage_perc',
    'The share of the fullest KV pool that is in use, from 0 to 1.',
    (now) => (now.kvBlocksTotal === 0 ? 0 : now.kvBlocksUsed / now.kvBlocksTotal),
    highest,
  );
  engineCounter('tokenloom_prompt_tokens_total', 'Prompt tokens, cached ones included.', (now) => now.promptTokens);
  engineCounter('tokenloom_cached_tokens_total', 'Prompt tokens from the prefix cache.', (now) => now.cachedTokens);
  engineCounter('tokenloom_generated_tokens_total', 'Generated tokens.', (now) => now.generatedTokens);

  return {
    registry,
    requests: new Counter({
      name: 'tokenloom_requests_total',
      help: 'Ended requests. The status of a client that left is 499.',
      labelNames: ['route', 'status'],
      registers,
    }),
    duration: histogram('tokenloom_request_duration_seconds', 'From a POST to the end of its answer.', LONG_SECONDS),
    firstToken: histogram('tokenloom_time_to_first_token_seconds', 'From a request to its first token.', LONG_SECONDS),
    betweenTokens: histogram('tokenloom_time_between_tokens_seconds', 'From one token to the next.', TOKEN_SECONDS),
  };
}
