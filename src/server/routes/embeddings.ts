import type { EmbeddingModel } from '../../model/embedding-model.js';
import { badRequest } from '../api-error.js';
import { readBody } from '../body.js';
import { embeddingBody } from '../schemas.js';
import type { Route } from '../served-model.js';

/** `POST /v1/embeddings` */
export const embeddings: Route = async (exchange, { model, name }) => {
  const { input, encoding_format: format, dimensions } = await readBody(exchange, embeddingBody);
  const embedder = model as EmbeddingModel;
  // Cutting a vector short only works for a model that was trained for it.
  if (dimensions !== undefined && dimensions !== embedder.dimensions) {
    throw badRequest(`dimensions: this model's vectors have ${embedder.dimensions}, not ${dimensions}`, 'dimensions');
  }
  const { vectors, tokens } = await embedder.embedCounted(input, { signal: exchange.signal });
  exchange.work.promptTokens = tokens;
  return {
    object: 'list',
    model: name,
    data: vectors.map((vector, index) => ({
      object: 'embedding',
      index,
      embedding: format === 'base64' ? base64(vector) : Array.from(vector),
    })),
    usage: { prompt_tokens: tokens, total_tokens: tokens },
  };
};

function base64({ buffer, byteOffset, byteLength }: Float32Array): string {
  return Buffer.from(buffer, byteOffset, byteLength).toString('base64');
}
