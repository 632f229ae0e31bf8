/** How a family of models writes its tool calls. */
export interface CallFormat {
  /** What comes before a call, or a list of them. Without it, a call is the whole answer. */
  open?: string;
  /** What comes after a call. */
  close?: string;
  /** A call is `name[ARGS]{...}`, not a JSON object with the name inside. */
  nameFirst?: boolean;
}

/** Qwen and Hermes: `<tool_call>{"name": ..., "arguments": {...}}</tool_call>` for each call. */
export const HERMES = { open: '<tool_call>', close: '</tool_call>' } satisfies CallFormat;
/** Llama 3: `{"name": ..., "parameters": {...}}`. */
export const LLAMA: CallFormat = {};
/** Mistral: `[TOOL_CALLS][{"name": ..., "arguments": {...}}, ...]`. */
export const MISTRAL = { open: '[TOOL_CALLS]' } satisfies CallFormat;
/** Later Mistral models: `[TOOL_CALLS]name[ARGS]{...}` for each call. */
export const MISTRAL_NAME_FIRST = { ...MISTRAL, nameFirst: true } satisfies CallFormat;

/** Comes between the name and the arguments where the name is first. */
export const ARGUMENTS_MARKER = '[ARGS]';
/** May come after the name there, followed by an id. */
export const CALL_ID_MARKER = '[CALL_ID]';
/** Begins a model's reasoning. */
export const THINK_OPEN = '<think>';
/** Ends a model's reasoning. */
export const THINK_CLOSE = '</think>';

/** The format that a chat template teaches. Hermes is the one that most other models have seen. */
export function callFormatOf(template: string): CallFormat {
  if (template.includes(HERMES.open)) return HERMES;
  if (template.includes(MISTRAL.open)) return template.includes(ARGUMENTS_MARKER) ? MISTRAL_NAME_FIRST : MISTRAL;
  return template.includes('<|start_header_id|>') ? LLAMA : HERMES;
}
