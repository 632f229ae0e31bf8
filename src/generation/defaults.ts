import { isRecord, show } from '../errors/validate.js';
import { checkGenerationConfig } from './options.js';
import type { GenerationConfig } from './types.js';

const CHECKPOINT_FIELDS = {
  max_new_tokens: 'maxNewTokens',
  min_new_tokens: 'minNewTokens',
  do_sample: 'doSample',
  temperature: 'temperature',
  top_k: 'topK',
  top_p: 'topP',
  min_p: 'minP',
  repetition_penalty: 'repetitionPenalty',
  presence_penalty: 'presencePenalty',
  frequency_penalty: 'frequencyPenalty',
  no_repeat_ngram_size: 'noRepeatNgramSize',
  bad_words_ids: 'badWords',
  suppress_tokens: 'suppressTokens',
  begin_suppress_tokens: 'beginSuppressTokens',
  stop_strings: 'stop',
} as const;

/** Settings of transformers and llama.cpp that change answers and are not followed, with the values that do nothing. */
const UNFOLLOWED: Record<string, unknown> = {
  min_length: 0,
  num_beams: 1,
  typical_p: 1,
  top_h: null,
  epsilon_cutoff: 0,
  eta_cutoff: 0,
  penalty_alpha: 0,
  guidance_scale: 1,
  encoder_repetition_penalty: 1,
  encoder_no_repeat_ngram_size: 0,
  sequence_bias: null,
  forced_bos_token_id: null,
  forced_eos_token_id: null,
  force_words_ids: null,
  exponential_decay_length_penalty: null,
  dola_layers: null,
  watermarking_config: null,
  max_time: null,
  mirostat: 0,
  xtc_probability: 0,
  penalty_last_n: -1,
  sequence: null,
};

function settingOf(file: Record<string, unknown>, field: string): unknown {
  const value = file[field];
  // Some checkpoints turn top-k off as vLLM does.
  if (field === 'top_k' && value === -1) return 0;
  if (field !== 'bad_words_ids' || !Array.isArray(value)) return value;
  // As in transformers, the end token cannot be a bad word.
  const ends = [file.eos_token_id].flat();
  return value.filter((word) => !(Array.isArray(word) && word.length === 1 && ends.includes(word[0])));
}

/**
 * A checkpoint's settings, which the core gives in the names of `generation_config.json`. One that is wrong or cannot be
 * followed is no reason to refuse the model, so it gets a warning.
 */
export function checkpointDefaults(file: unknown): GenerationConfig {
  const defaults: GenerationConfig = {};
  if (!isRecord(file)) return defaults;
  const ignore = (field: string, reason: string) =>
    process.emitWarning(
      `${field} in ${file._origin ?? 'generation_config.json'} is ignored: ${reason}`,
      'TokenloomWarning',
    );
  for (const [field, option] of Object.entries(CHECKPOINT_FIELDS)) {
    try {
      Object.assign(defaults, checkGenerationConfig({ [option]: settingOf(file, field) }));
    } catch (error) {
      ignore(field, (error as Error).message);
    }
  }
  for (const [field, neutral] of Object.entries(UNFOLLOWED)) {
    if ((file[field] ?? neutral) !== neutral) ignore(field, `it is ${show(file[field])}, and is not implemented`);
  }
  return defaults;
}
