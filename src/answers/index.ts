import type { Tool } from '../chat/types.js';
import { invalidArgument } from '../errors/index.js';
import { isRecord, show } from '../errors/validate.js';
import type { GenerationConfig } from '../generation/types.js';
import { translateRegex } from '../schemas/regex.js';
import { enforceableSchema } from '../schemas/schema.js';
import type { Tokenizer } from '../tokenizer/index.js';
import { ARGUMENTS_MARKER, CALL_ID_MARKER, callFormatOf, THINK_CLOSE, THINK_OPEN } from './formats.js';
import { type AnswerShape, type Grammar, grammarFor, type Thinking } from './grammar.js';
import { OutputParser } from './parser.js';

export type { Grammar, OutputParser };

/** How one request's output is constrained and read. */
export interface OutputPlan {
  grammar?: Grammar;
  /** Whether the parser needs control tokens spelled out in the text. */
  keepControl: boolean;
  parser?: OutputParser;
}

const MAX_TOOLS = 512;
const TOOL_NAME = /^[^\s"\\[\]{}<>\p{C}]{1,128}$/u;

function checkTools(tools: unknown): readonly Tool[] {
  if (!Array.isArray(tools)) throw invalidArgument(`tools must be an array, got ${show(tools)}`);
  if (tools.length > MAX_TOOLS) throw invalidArgument(`there are ${tools.length} tools; the limit is ${MAX_TOOLS}`);
  const names = new Set<string>();
  for (const [index, tool] of tools.entries()) {
    if (!isRecord(tool) || tool.type !== 'function' || !isRecord(tool.function)) {
      throw invalidArgument(`tools[${index}] must be { type: 'function', function: { name } }, got ${show(tool)}`);
    }
    const { name, parameters } = tool.function;
    if (typeof name !== 'string' || !TOOL_NAME.test(name)) {
      const rule = '1 to 128 characters without spaces, quotes or brackets';
      throw invalidArgument(`tools[${index}].function.name must be ${rule}, got ${show(name)}`);
    }
    if (names.has(name)) throw invalidArgument(`two tools have the name ${show(name)}`);
    if (parameters != null && !(isRecord(parameters) && [parameters.type ?? 'object'].flat().includes('object'))) {
      throw invalidArgument(`the parameters of ${name} must be the JSON Schema of an object, got ${show(parameters)}`);
    }
    names.add(name);
  }
  return tools;
}

/** The tools that the model may call, or undefined if it may call none. */
function checkCalls({ tools = [], toolChoice = 'auto' }: GenerationConfig, template: string): AnswerShape['calls'] {
  const all = checkTools(tools);
  if (toolChoice === 'none' || (toolChoice === 'auto' && all.length === 0)) return undefined;
  const format = callFormatOf(template);
  if (toolChoice === 'auto' || toolChoice === 'required') {
    if (all.length === 0) throw invalidArgument("toolChoice is 'required', but there are no tools");
    return { tools: all, format, required: toolChoice === 'required', single: false };
  }
  if (toolChoice?.type !== 'function' || typeof toolChoice.function?.name !== 'string') {
    const choices = "'auto', 'none', 'required' or { type: 'function', function: { name } }";
    throw invalidArgument(`toolChoice must be ${choices}, got ${show(toolChoice)}`);
  }
  const named = all.filter((tool) => tool.function.name === toolChoice.function.name);
  if (named.length === 0) throw invalidArgument(`toolChoice names ${show(toolChoice.function.name)}, which is no tool`);
  return { tools: named, format, required: true, single: true };
}

function thinkingAfter(chatPrompt: string | undefined): Thinking {
  const prompt = chatPrompt?.trimEnd();
  if (prompt === undefined || prompt.endsWith(THINK_CLOSE)) return 'none';
  return prompt.endsWith(THINK_OPEN) ? 'open' : 'optional';
}

/**
 * Checks a request's `jsonSchema`, `regex`, `tools` and `toolChoice`, and plans its output. `chatPrompt` is the
 * rendered conversation, or undefined if the input is not one.
 */
export function planOutput(config: GenerationConfig, tokenizer: Tokenizer, chatPrompt?: string): OutputPlan {
  if (config.jsonSchema !== undefined && config.regex !== undefined) {
    throw invalidArgument('jsonSchema and regex cannot be used together');
  }
  const schema = config.jsonSchema === undefined ? undefined : enforceableSchema('jsonSchema', config.jsonSchema);
  const regex = config.regex === undefined ? undefined : translateRegex('regex', config.regex);
  const template = chatPrompt === undefined ? '' : (tokenizer.chatTemplate(Boolean(config.tools?.length)) ?? '');
  const calls = checkCalls(config, template);
  if (calls && chatPrompt === undefined) throw invalidArgument('tools need chat messages as the input');
  if (calls && regex !== undefined && !calls.required) {
    throw invalidArgument("regex cannot be used with tools that the model may call: set toolChoice to 'none'");
  }

  const isStrict = calls?.required || calls?.tools.some((tool) => tool.function.strict);
  const isConstrained = schema !== undefined || regex !== undefined || isStrict;
  let thinking = thinkingAfter(chatPrompt);
  // A grammar leaves room for reasoning only if the model is known to reason, and a regex could match the tag itself.
  if (isConstrained && thinking === 'optional' && (regex !== undefined || !template.includes(THINK_OPEN))) {
    thinking = 'none';
  }
  const controlId = (marker: string) => {
    const id = tokenizer.tokenId(marker);
    return id !== undefined && tokenizer.isControl(id) ? id : undefined;
  };
  const grammar = isConstrained ? grammarFor({ schema, regex, calls, thinking, controlId }) : undefined;
  if (thinking === 'none' && !calls) return { grammar, keepControl: false };

  const markers = [
    ...(thinking === 'none' ? [] : [THINK_OPEN, THINK_CLOSE]),
    ...[calls?.format.open, calls?.format.close].filter((marker) => marker !== undefined),
    ...(calls?.format.nameFirst ? [ARGUMENTS_MARKER, CALL_ID_MARKER] : []),
  ];
  const markerIds = markers.map(controlId).filter((id) => id !== undefined);
  const keepControl = markerIds.length > 0;
  const strayControl = (token: number) =>
    tokenizer.isControl(token) && !markerIds.includes(token)
      ? Buffer.from(tokenizer.tokenBytes(token)).toString()
      : undefined;
  const parser = new OutputParser({
    thinking,
    calls: calls && { format: calls.format, names: new Set(calls.tools.map((tool) => tool.function.name)) },
    dropLeadingSpace: grammar !== undefined && regex === undefined,
    strayControl: keepControl ? strayControl : undefined,
  });
  return { grammar, keepControl, parser };
}
