import type { NativeGenerationOptions } from '../addon/index.js';
import { toolMode } from '../chat/calls.js';
import { invalidArgument } from '../errors/index.js';
import { answerSchema } from '../schemas/standard.js';
import type { GenerationConfig } from './types.js';

/** The caller's word on sampling, by either option, beats the checkpoint's, whose temperature alone turns nothing on. */
function temperatureOf(config: GenerationConfig, defaults: GenerationConfig): number {
  if (config.doSample === false) return 0;
  if (config.temperature !== undefined) return config.temperature;
  if (config.doSample) return defaults.temperature || 1;
  return defaults.doSample ? (defaults.temperature ?? 1) : 0;
}

/** A checkpoint may ban tokens that its model does not have, which is no fault of the request. */
function withinVocabulary(defaults: GenerationConfig, vocabSize: number): GenerationConfig {
  const isKnown = (id: number) => id < vocabSize;
  return {
    ...defaults,
    badWords: defaults.badWords?.filter((word) => typeof word === 'string' || word.every(isKnown)),
    suppressTokens: defaults.suppressTokens?.filter(isKnown),
    beginSuppressTokens: defaults.beginSuppressTokens?.filter(isKnown),
  };
}

/** What the engine needs of a checked `config`, with its gaps filled. */
export function engineOptions(
  config: GenerationConfig,
  defaults: GenerationConfig,
  vocabSize: number,
): NativeGenerationOptions {
  const merged = { ...withinVocabulary(defaults, vocabSize), ...config };
  const { stop = [], logitBias = {}, badWords = [], suppressTokens = [], allowedTokens, jsonSchema, regex } = merged;
  if (jsonSchema !== undefined && regex !== undefined)
    throw invalidArgument('jsonSchema and regex cannot be used together');
  const biased = Object.keys(logitBias).map(Number);
  for (const [name, ids] of Object.entries({ logitBias: biased, suppressTokens })) {
    const outside = ids.find((id) => id < 0 || id >= vocabSize);
    if (outside !== undefined) {
      throw invalidArgument(`token id ${outside} in ${name} is outside the vocabulary of ${vocabSize}`);
    }
  }
  const biases = new Float32Array(biased.length + suppressTokens.length).fill(-Infinity);
  biases.set(Object.values(logitBias));
  return {
    maxNewTokens: merged.maxNewTokens,
    minNewTokens: merged.minNewTokens ?? 0,
    maxReasoningTokens: merged.maxReasoningTokens,
    temperature: temperatureOf(config, defaults),
    topK: merged.topK ?? 0,
    topP: merged.topP ?? 1,
    minP: merged.minP ?? 0,
    repetitionPenalty: merged.repetitionPenalty ?? 1,
    presencePenalty: merged.presencePenalty ?? 0,
    frequencyPenalty: merged.frequencyPenalty ?? 0,
    biasedTokens: new Uint32Array(biased.concat(suppressTokens)),
    biases,
    allowedTokens: allowedTokens && new Uint32Array(allowedTokens),
    bannedFirst: new Uint32Array(merged.beginSuppressTokens ?? []),
    bannedRuns: badWords.filter((word) => typeof word !== 'string'),
    badWords: badWords.filter((word) => typeof word === 'string'),
    noRepeatNgramSize: merged.noRepeatNgramSize ?? 0,
    seed: merged.seed,
    logprobs: merged.logprobs,
    stop: typeof stop === 'string' ? [stop] : stop,
    includeStop: merged.includeStop ?? false,
    stopTokens: new Uint32Array(merged.stopTokens ?? []),
    ignoreEos: merged.ignoreEos ?? false,
    speculate: merged.speculate ?? true,
    keepControl: merged.skipSpecialTokens === false,
    jsonSchema: jsonSchema === undefined ? undefined : answerSchema(jsonSchema),
    regex,
    ...toolMode(merged.toolChoice),
    isSingleCall: merged.parallelToolCalls === false,
  };
}
