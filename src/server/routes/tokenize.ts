import { z } from 'zod';
import { badRequest } from '../api-error.js';
import { readBody } from '../body.js';
import { chatIds } from '../chat-request.js';
import { flag, isTokenId, listOf, modelName, optional, text } from '../fields.js';
import { lazyList, numberList } from '../json-writer.js';
import { LIMITS } from '../limits.js';
import { modelFor, type Route } from '../route.js';
import { spell } from '../spelling.js';
import { checkVocabulary, encodeText } from '../tokens.js';
import { promptConfig, promptFields } from './chat.js';

const tokenizeBody = promptFields.extend({
  model: modelName,
  prompt: text,
  messages: optional(promptFields.shape.messages),
  add_special_tokens: flag,
  return_token_strs: flag,
});

const detokenizeBody = z.object({ model: modelName, tokens: listOf<number>(isTokenId, 0, LIMITS.tokens, 'token ids') });

/** `POST /tokenize`, as in vLLM. It goes past the context, since clients ask in order to learn what to cut. */
export const tokenize: Route = async (exchange, catalog) => {
  const body = await readBody(exchange, tokenizeBody);
  const { prompt, messages } = body;
  if ((prompt === undefined) === (messages === undefined)) throw badRequest('give either prompt or messages', 'prompt');
  if (messages && body.add_special_tokens) exchange.ignore('add_special_tokens');
  const served = modelFor(exchange, catalog, messages ? 'chat' : 'tokenize', body.model);
  const { model } = served;
  const ids = messages
    ? await chatIds(exchange, { served, messages, config: promptConfig(body) }, LIMITS.tokens)
    : await encodeText(model, prompt ?? '', LIMITS.tokens, body.add_special_tokens);
  return {
    count: ids.length,
    max_model_len: model.info.contextLength,
    tokens: numberList(ids),
    token_strs: body.return_token_strs ? lazyList(ids, (id) => spell(model.tokenizer, id).text) : null,
  };
};

/** `POST /detokenize`, as in vLLM. */
export const detokenize: Route = async (exchange, catalog) => {
  const body = await readBody(exchange, detokenizeBody);
  const { tokenizer } = modelFor(exchange, catalog, 'tokenize', body.model).model;
  return { prompt: await tokenizer.decodeAsync(checkVocabulary('tokens', body.tokens, tokenizer.vocabSize)) };
};
