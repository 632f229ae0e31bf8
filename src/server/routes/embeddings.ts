import { z } from 'zod';
import type { EmbeddingModel } from '../../model/embedding-model.js';
import { readBody } from '../body.js';
import { integer, isString, listOf, oneOrList, optional } from '../fields.js';
import { nestedList, numberList } from '../json-writer.js';
import { LIMITS } from '../limits.js';
import { modelFor, type Route } from '../route.js';
import { namingField, textFields, textOptions } from './text-fields.js';

const embeddingBody = z.object({
  ...textFields,
  // Clients that send ids have made them with OpenAI's tokenizer, in which they mean other words.
  input: oneOrList(isString, listOf<string>(isString, 1, LIMITS.texts, 'strings; token ids are not supported')),
  encoding_format: optional(z.enum(['float', 'base64'])),
  dimensions: integer(1),
});

/** `POST /v1/embeddings` */
export const embeddings: Route = async (exchange, catalog) => {
  const body = await readBody(exchange, embeddingBody);
  const { input, encoding_format: format, dimensions } = body;
  const { model, name } = modelFor(exchange, catalog, 'embedding', body.model);
  const options = { ...textOptions(body, exchange), dimensions };
  const { vectors, tokens } = await (model as EmbeddingModel).embedCounted(input, options).catch(namingField);
  exchange.work.promptTokens = tokens;
  return {
    object: 'list',
    model: name,
    data: nestedList(vectors, (vector, index) => ({
      object: 'embedding',
      index,
      embedding: format === 'base64' ? base64(vector) : numberList(vector),
    })),
    usage: { prompt_tokens: tokens, total_tokens: tokens },
  };
};

function base64({ buffer, byteOffset, byteLength }: Float32Array): string {
  return Buffer.from(buffer, byteOffset, byteLength).toString('base64');
}
