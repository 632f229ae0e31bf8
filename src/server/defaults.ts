import type { GenerationConfig } from '../generation/types.js';

/** Merges configs. A later one wins wherever it has a value, and template variables are merged one by one. */
export function layered(...configs: GenerationConfig[]): GenerationConfig {
  const merged: GenerationConfig = Object.fromEntries(
    configs.flatMap(Object.entries).filter(([, value]) => value !== undefined),
  );
  if (merged.templateArgs) {
    merged.templateArgs = Object.fromEntries(configs.flatMap(({ templateArgs = {} }) => Object.entries(templateArgs)));
  }
  return merged;
}

/** What a request asks for, over `defaults`. */
export function withDefaults(asked: GenerationConfig, defaults: GenerationConfig): GenerationConfig {
  const config = layered(defaults, asked);
  // The library is greedy unless told otherwise, but clients of these APIs expect samples.
  config.doSample = asked.temperature === undefined ? (defaults.doSample ?? config.temperature !== 0) : undefined;
  const { jsonSchema, regex } = asked;
  return jsonSchema === undefined && regex === undefined ? config : { ...config, jsonSchema, regex };
}
