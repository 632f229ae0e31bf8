import type { GenerationConfig } from '../generation/types.js';
import type { SamplingFields } from './schemas.js';

/** Merges configs. A later one wins wherever it has a value. */
export function layered(...configs: GenerationConfig[]): GenerationConfig {
  return Object.fromEntries(configs.flatMap(Object.entries).filter(([, value]) => value !== undefined));
}

/** The library's form of a request's sampling fields, over `defaults`. */
export function generationConfig(body: SamplingFields, defaults: GenerationConfig): GenerationConfig {
  const config = layered(defaults, {
    maxNewTokens: body.max_tokens,
    temperature: body.temperature,
    topP: body.top_p,
    topK: body.top_k === -1 ? 0 : body.top_k,
    minP: body.min_p,
    presencePenalty: body.presence_penalty,
    frequencyPenalty: body.frequency_penalty,
    repetitionPenalty: body.repetition_penalty,
    logitBias: body.logit_bias,
    seed: body.seed === undefined ? undefined : Number(BigInt.asUintN(53, BigInt(body.seed))),
    stop: body.stop?.filter((text) => text !== ''),
    ignoreEos: body.ignore_eos,
  });
  // The library is greedy unless told otherwise, but OpenAI's clients expect samples.
  config.doSample = body.temperature === undefined ? (defaults.doSample ?? config.temperature !== 0) : undefined;
  const jsonSchema = schemaOf(body.response_format);
  return jsonSchema || body.regex !== undefined ? { ...config, jsonSchema, regex: body.regex } : config;
}

function schemaOf(format: SamplingFields['response_format']): object | undefined {
  if (format === undefined || format.type === 'text') return undefined;
  return (format.type === 'json_schema' && format.json_schema.schema) || { type: 'object' };
}
