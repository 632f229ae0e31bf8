// What the routes for embedding and reranking have in common.
import { z } from 'zod';
import { ConfigError } from '../../errors/index.js';
import type { TextOptions } from '../../model/types.js';
import { badRequest } from '../api-error.js';
import type { Exchange } from '../exchange.js';
import { modelName, optional, text } from '../fields.js';
import { LIMITS } from '../limits.js';

export const textFields = {
  model: modelName,
  prompt_name: text,
  prompt: optional(z.string().max(LIMITS.promptCharacters)),
  // The words are Cohere's and NVIDIA's.
  truncate: optional(z.literal([true, false, 'END', 'NONE'])),
};

export function textOptions(body: z.output<z.ZodObject<typeof textFields>>, { signal }: Exchange): TextOptions {
  const { prompt_name: promptName, prompt, truncate } = body;
  return { promptName, prompt, truncate: truncate !== false && truncate !== 'NONE', signal };
}

/** Throws the library's refusal of an option as that of its field. */
export function namingField(error: unknown): never {
  const message = error instanceof ConfigError ? error.message.replace(/^promptName/, 'prompt_name') : '';
  const field = /^(prompt_name|dimensions)\b/.exec(message)?.[0];
  throw field ? badRequest(message, field) : error;
}
