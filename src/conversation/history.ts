import { chatOptionsOf } from '../chat/options.js';
import type { Message } from '../chat/types.js';
import { ConfigError, invalidArgument } from '../errors/index.js';
import { isRecord, show } from '../errors/validate.js';
import type { GenerationConfig } from '../generation/types.js';
import type { Model } from '../model/types.js';

/** Without `maxNewTokens`, an answer is left this much room, or an eighth of the context if that is more. */
const ANSWER_TOKENS = 256;
/** A shorter prompt is read again quickly, so no more of it is forgotten than has to be. */
const LONG_CONTEXT = 2048;

const isSystem = ({ role }: Message) => role === 'system' || role === 'developer';

/** A copy as plain JSON. The template judges the rest, when the messages are first sent. */
export function copyMessages(name: string, messages: unknown): Message[] {
  if (!Array.isArray(messages)) throw invalidArgument(`${name} must be an array of messages, got ${show(messages)}`);
  const wrong = messages.findIndex((message) => !isRecord(message) || typeof message.role !== 'string');
  if (wrong >= 0)
    throw invalidArgument(`${name}[${wrong}] must be an object with a role, got ${show(messages[wrong])}`);
  try {
    return JSON.parse(JSON.stringify(messages));
  } catch (error) {
    throw invalidArgument(`${name} must be plain JSON: ${(error as Error).message}`);
  }
}

/** The system messages that a conversation begins with, and the rest of it. */
export function splitOpening(messages: readonly Message[]): [opening: Message[], turns: Message[]] {
  const firstTurn = messages.findIndex((message) => !isSystem(message));
  const cut = firstTurn < 0 ? messages.length : firstTurn;
  return [messages.slice(0, cut), messages.slice(cut)];
}

/** `messages` with `system`, if there is one, in the place of their own. */
export function withSystem(messages: readonly Message[], system: string | null | undefined): readonly Message[] {
  return system == null ? messages : [{ role: 'system', content: system }, ...splitOpening(messages)[1]];
}

/**
 * `messages` without as many of their oldest turns as leaves room for an answer. A turn runs from one user's message to
 * the next, so a call is never parted from its result. The opening and the last turn always stay.
 */
export async function forgetOldTurns(
  model: Model,
  messages: readonly Message[],
  config: GenerationConfig,
): Promise<readonly Message[]> {
  const [opening, turns] = splitOpening(messages);
  const starts = turns.flatMap(({ role }, index) => (role === 'user' && index > 0 ? [index] : []));
  const { contextLength } = model.info;
  const room = Math.min(config.maxNewTokens ?? Math.max(ANSWER_TOKENS, contextLength / 8), contextLength / 4);
  const limit = Math.floor(contextLength - room);
  if (starts.length === 0 || (await fits(model, messages, config, limit))) return messages;

  // Forgetting changes the prompt's start, so all of it is computed again. A margin spares the next turns that wait.
  const target = contextLength < LONG_CONTEXT ? limit : limit - Math.floor(contextLength / 4);
  const from = (turn: number) => [...opening, ...turns.slice(starts[turn])];
  let [low, high] = [0, starts.length - 1];
  while (low < high) {
    config.signal?.throwIfAborted();
    const middle = (low + high) >> 1;
    if (await fits(model, from(middle), config, target)) high = middle;
    else low = middle + 1;
  }
  return from(low);
}

async function fits(model: Model, messages: readonly Message[], config: GenerationConfig, tokens: number) {
  try {
    await model.tokenizer.encodePrompt(messages, tokens, chatOptionsOf(config));
    return true;
  } catch (error) {
    if (error instanceof ConfigError && error.code === 'CONTEXT_OVERFLOW') return false;
    throw error;
  }
}
