import { ConfigError, invalidArgument } from '../errors/index.js';
import { checkChoice, checkOptionNames, isRecord, show } from '../errors/validate.js';
import { CHAT_CHECKS } from './options.js';
import type { ChatOptions } from './types.js';

/** Plain data, as templates see it. */
export type Data = string | number | boolean | null | Data[] | { [key: string]: Data };
/** The variables of a template that come from the caller. */
export type Variables = Record<string, Data>;

/** Templates build control tokens from a role, as in `<|role|>`, so a role cannot be free text. */
const ROLES = ['system', 'developer', 'user', 'assistant', 'tool'] as const;
const MAX_CHARACTERS = 8 * 2 ** 20;
/** What a value counts for beside its text, so that the limit also bounds a flood of empty ones. */
const CHARACTERS_PER_VALUE = 8;
const MAX_DEPTH = 64;

function checkString(name: string, value: unknown): string {
  if (typeof value !== 'string') throw invalidArgument(`${name} must be a string, got ${show(value)}`);
  return value;
}

function checkArray(name: string, value: unknown): unknown[] {
  if (!Array.isArray(value)) throw invalidArgument(`${name} must be an array, got ${show(value)}`);
  return Array.from(value);
}

function contentText(name: string, content: unknown): string {
  if (!Array.isArray(content)) return checkString(name, content);
  const texts = Array.from(content, (part: unknown, index) => {
    if (isRecord(part) && part.type === 'text') return checkString(`${name}[${index}].text`, part.text);
    throw invalidArgument(`${name}[${index}] must be a text part, since models here read text only; got ${show(part)}`);
  });
  return texts.join('');
}

/** OpenAI's shape has a call's arguments as JSON text, but templates expect the object. */
function parseArguments(text: unknown): unknown {
  if (typeof text !== 'string') return text ?? {};
  try {
    return JSON.parse(text.trim() || '{}');
  } catch {
    // A model may write broken JSON, and its conversation must still go on.
    return text;
  }
}

function checkFunction(name: string, entry: unknown): Record<string, unknown> & { function: Record<string, unknown> } {
  if (!isRecord(entry) || !isRecord(entry.function) || typeof entry.function.name !== 'string') {
    throw invalidArgument(`${name} must be { type: 'function', function: { name, ... } }, got ${show(entry)}`);
  }
  return { ...entry, function: entry.function };
}

function normalizeMessage(message: unknown, index: number): Record<string, unknown> {
  const name = `messages[${index}]`;
  if (!isRecord(message)) throw invalidArgument(`${name} must be an object with a role, got ${show(message)}`);
  const role = checkChoice(`${name}.role`, message.role, ROLES);
  const calls = checkArray(`${name}.tool_calls`, message.tool_calls ?? []).map((entry, position) => {
    const call = checkFunction(`${name}.tool_calls[${position}]`, entry);
    return { ...call, function: { ...call.function, arguments: parseArguments(call.function.arguments) } };
  });
  return {
    ...message,
    role: role === 'developer' ? 'system' : role,
    content: contentText(`${name}.content`, role === 'assistant' ? (message.content ?? '') : message.content),
    // Templates ask whether the key is there, not whether the list is empty.
    tool_calls: calls.length > 0 ? calls : undefined,
  };
}

/** A copy of `root` as plain data, without undefined fields. Refuses cycles, and more text than any context holds. */
function toData(root: Record<string, unknown>): Variables {
  let characters = 0;
  const copy = (value: unknown, depth: number): Data => {
    characters += CHARACTERS_PER_VALUE + (typeof value === 'string' ? value.length : 0);
    if (characters > MAX_CHARACTERS) {
      const message = `the messages have at least ${characters} characters, but the limit is ${MAX_CHARACTERS}`;
      throw new ConfigError('CONTEXT_OVERFLOW', message);
    }
    if (depth > MAX_DEPTH) throw invalidArgument(`messages, tools and templateArgs may nest ${MAX_DEPTH} levels deep`);
    if (typeof value === 'string' || typeof value === 'number' || typeof value === 'boolean') return value;
    if (value === null || value === undefined) return null;
    if (Array.isArray(value)) return Array.from(value, (item) => copy(item, depth + 1));
    if (typeof value !== 'object') throw invalidArgument(`a template takes JSON values only, got ${show(value)}`);
    if (value instanceof Date) return value.toJSON();
    const fields = Object.entries(value).filter(([, field]) => field !== undefined);
    return Object.fromEntries(fields.map(([key, field]) => [copy(key, depth), copy(field, depth + 1)]));
  };
  return copy(root, 0) as Variables;
}

/** Checks a conversation, and returns it as the variables that transformers would give a template. */
export function templateVariables(messages: unknown, options: ChatOptions): Variables {
  checkOptionNames('chat options', options, Object.keys(CHAT_CHECKS));
  const { template, templateArgs = {} } = options;
  if (template !== undefined) checkString('template', template);
  if (!isRecord(templateArgs)) throw invalidArgument(`templateArgs must be an object, got ${show(templateArgs)}`);
  const reserved = ['messages', 'tools'].find((name) => name in templateArgs);
  if (reserved) throw invalidArgument(`templateArgs cannot set ${reserved}`);

  const turns = checkArray('messages', messages).map(normalizeMessage);
  if (turns.length === 0) throw invalidArgument('messages must not be empty');
  const tools = checkArray('tools', options.tools ?? []).map((tool, index) => checkFunction(`tools[${index}]`, tool));
  return toData({ ...templateArgs, messages: turns, tools: tools.length > 0 ? tools : null });
}
