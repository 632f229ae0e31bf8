// A field that a route does not know is logged as ignored, unless one of these lists says that nothing was lost.

/** Labels, and hints on caching, scheduling and transport. None changes an answer. */
const HARMLESS = new Set(
  `user metadata store service_tier safety_identifier prediction prompt_cache_key prompt_cache_retention
  prompt_cache_options cache_control inference_geo speed user_profile_id workspace_id stream_options
  request_id session_id priority stream_interval
  cache_prompt n_cache_reuse id_slot sse_ping_interval backend_sampling`.split(/\s+/),
);

/** The values with which OpenAI's, vLLM's and llama.cpp's fields ask for what we do anyway. */
const NEUTRAL: Record<string, unknown> = {
  verbosity: 'medium',
  truncation: 'disabled',
  length_penalty: 1,
  spaces_between_special_tokens: true,
  truncate_prompt_tokens: -1,
  typical_p: 1,
  top_n_sigma: -1,
  adaptive_target: -1,
  t_max_predict_ms: -1,
  repeat_last_n: -1,
  reasoning_format: 'auto',
  function_call: 'none',
};

/** Where `false` or 0 turns off something that we do. */
const MEANINGFUL_WHEN_OFF = ['repeat_last_n', 'normalize', 'add_special_tokens', 'use_activation'];

function isNeutral(name: string, value: unknown): boolean {
  if (value === null || (Object.hasOwn(NEUTRAL, name) && NEUTRAL[name] === value)) return true;
  if (typeof value === 'object') return Array.isArray(value) ? value.length === 0 : Object.keys(value).length === 0;
  return !value && !MEANINGFUL_WHEN_OFF.includes(name);
}

/** The fields of `given` that are not among the keys of `known`, and that may have been meant to change the answer. */
export function ignoredFields(given: object, known: object): string[] {
  return Object.entries(given)
    .filter(([name, value]) => !Object.hasOwn(known, name) && !HARMLESS.has(name) && !isNeutral(name, value))
    .map(([name]) => name);
}
