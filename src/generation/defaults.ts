import type { OutputPlan } from '../answers/index.js';
import { invalidArgument } from '../errors/index.js';
import { isRecord } from '../errors/validate.js';
import type { NativeGenerationOptions } from '../model/addon.js';
import { checkGenerationConfig } from './options.js';
import type { GenerationConfig } from './types.js';

const CHECKPOINT_FIELDS = {
  max_new_tokens: 'maxNewTokens',
  do_sample: 'doSample',
  temperature: 'temperature',
  top_k: 'topK',
  top_p: 'topP',
  min_p: 'minP',
  repetition_penalty: 'repetitionPenalty',
  presence_penalty: 'presencePenalty',
  frequency_penalty: 'frequencyPenalty',
  stop_strings: 'stop',
} as const;

/** The settings in a `generation_config.json`. A wrong one is no reason to refuse the model, so it gets a warning. */
export function checkpointDefaults(file: unknown): GenerationConfig {
  const defaults: GenerationConfig = {};
  if (!isRecord(file)) return defaults;
  for (const [field, option] of Object.entries(CHECKPOINT_FIELDS)) {
    // Some checkpoints turn top-k off as vLLM does.
    const value = field === 'top_k' && file[field] === -1 ? 0 : file[field];
    try {
      Object.assign(defaults, checkGenerationConfig({ [option]: value }));
    } catch (error) {
      const message = `${field} in generation_config.json is ignored: ${(error as Error).message}`;
      process.emitWarning(message, 'TokenloomWarning');
    }
  }
  return defaults;
}

/** The caller's word on sampling, by either option, beats the checkpoint's. */
function temperatureOf(config: GenerationConfig, defaults: GenerationConfig): number {
  if (config.doSample === false) return 0;
  if (config.temperature !== undefined) return config.temperature;
  if (config.doSample) return defaults.temperature || 1;
  return defaults.doSample === false ? 0 : (defaults.temperature ?? (defaults.doSample ? 1 : 0));
}

/** What the engine needs of a checked `config`, with its gaps filled. */
export function engineOptions(
  config: GenerationConfig,
  defaults: GenerationConfig,
  { grammar, keepControl }: OutputPlan,
  vocabSize: number,
): NativeGenerationOptions {
  const merged = { ...defaults, ...config };
  const { stop = [], logitBias = {} } = merged;
  const biasedTokens = Object.keys(logitBias).map(Number);
  const outside = biasedTokens.find((id) => id < 0 || id >= vocabSize);
  if (outside !== undefined) {
    throw invalidArgument(`token id ${outside} in logitBias is outside the vocabulary of ${vocabSize}`);
  }
  return {
    maxNewTokens: merged.maxNewTokens,
    temperature: temperatureOf(config, defaults),
    topK: merged.topK ?? 0,
    topP: merged.topP ?? 1,
    minP: merged.minP ?? 0,
    repetitionPenalty: merged.repetitionPenalty ?? 1,
    presencePenalty: merged.presencePenalty ?? 0,
    frequencyPenalty: merged.frequencyPenalty ?? 0,
    biasedTokens,
    biases: Object.values(logitBias),
    seed: merged.seed,
    logprobs: merged.logprobs,
    stop: typeof stop === 'string' ? [stop] : stop,
    ignoreEos: merged.ignoreEos ?? false,
    speculate: merged.speculate ?? true,
    grammar,
    keepControl,
  };
}
