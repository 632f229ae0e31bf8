import { readFileSync } from 'node:fs';
import { fixture } from '../text/helpers.js';

export const templateOf = (family) => readFileSync(fixture(`../chat/templates/${family}.jinja`), 'utf8');

const THINK = ['<think>', '</think>'];
const TOOL_CALL = ['<tool_call>', '</tool_call>'];

/** For each template in fixtures/chat/templates, the tags that its family's vocabularies have as tokens. */
export const TAGS = {
  deepseek: THINK,
  gemma: ['<|channel>', '<channel|>', '<|tool_call>', '<tool_call|>', '<|"|>'],
  glm: [...THINK, ...TOOL_CALL, '<arg_key>', '</arg_key>', '<arg_value>', '</arg_value>'],
  granite: ['<|tool_call|>'],
  harmony: ['<|start|>', '<|channel|>', '<|message|>', '<|constrain|>', '<|end|>'],
  hermes: [...THINK, ...TOOL_CALL],
  lfm: ['<|tool_call_start|>', '<|tool_call_end|>'],
  llama: [],
  ministral: ['[THINK]', '[/THINK]', '[TOOL_CALLS]', '[ARGS]'],
  mistral: ['[TOOL_CALLS]'],
  nemotron: [],
  olmo: ['<function_calls>', '</function_calls>'],
  xml: [...THINK, ...TOOL_CALL],
};
export const FAMILIES = Object.keys(TAGS);

export const tool = (name, parameters, more) => ({ type: 'function', function: { name, parameters, ...more } });
export const callsOf = ({ toolCalls = [] }) =>
  toolCalls.map(({ function: call }) => [call.name, JSON.parse(call.arguments)]);
