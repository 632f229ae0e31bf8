import { z } from 'zod';
import { isRecord } from '../../errors/validate.js';
import { readBody } from '../body.js';
import { flag, integer, isString, listOf } from '../fields.js';
import { lazyList } from '../json-writer.js';
import { LIMITS } from '../limits.js';
import { modelFor, newId, type Route } from '../route.js';
import { namingField, textFields, textOptions } from './text-fields.js';

const isDocument = (value: unknown) => isString(isRecord(value) ? value.text : value);

const rerankBody = z.object({
  ...textFields,
  query: z.string(),
  documents: listOf<string | { text: string }>(isDocument, 1, LIMITS.texts, 'strings, or objects with a text'),
  top_n: integer(1),
  return_documents: flag,
});

/** `POST /v1/rerank`, as Jina and Cohere have it. */
export const rerank: Route = async (exchange, catalog) => {
  const body = await readBody(exchange, rerankBody);
  const { model, name } = modelFor(exchange, catalog, 'rerank', body.model);
  const texts = body.documents.map((document) => (typeof document === 'string' ? document : document.text));
  const options = { ...textOptions(body, exchange), topN: body.top_n };
  const { results, tokens } = await model.rerankCounted(body.query, texts, options).catch(namingField);
  exchange.work.promptTokens = tokens;
  return {
    id: newId('rerank-'),
    model: name,
    results: lazyList(results, ({ index, score }) => ({
      index,
      relevance_score: score,
      ...(body.return_documents && { document: { text: texts[index] } }),
    })),
    usage: { prompt_tokens: tokens, total_tokens: tokens },
  };
};
