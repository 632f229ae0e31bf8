import { type Checks, flag, kind, oneOf } from '../errors/checks.js';
import { isRecord } from '../errors/validate.js';
import type { ChatOptions } from './types.js';

/** The checks of the options that shape a prompt. The core looks inside `tools`. */
export const CHAT_CHECKS: Checks<ChatOptions> = {
  tools: kind('an array', Array.isArray),
  template: kind('a string', (value) => typeof value === 'string'),
  templateArgs: kind('an object', isRecord),
  reasoningEffort: oneOf('none', 'low', 'medium', 'high'),
  continueFinalMessage: flag,
};

/** The options in a request's config that shape its prompt. */
export function chatOptionsOf(config: ChatOptions): ChatOptions {
  return Object.fromEntries(Object.entries(config).filter(([name]) => Object.hasOwn(CHAT_CHECKS, name)));
}
