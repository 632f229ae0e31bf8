import { z } from 'zod';
import type { Chunk, FinishReason, GenerationConfig } from '../../generation/types.js';
import type { Model } from '../../model/types.js';
import { badRequest } from '../api-error.js';
import { readBody } from '../body.js';
import type { ServedModel } from '../catalog.js';
import { type Choices, completionsOf, submitChoices, usageOf } from '../choices.js';
import { layered, withDefaults } from '../defaults.js';
import type { Exchange } from '../exchange.js';
import { flag, integer, isString, isTokenId, listOf, oneOrList, unsupported } from '../fields.js';
import { nestedList, numberList } from '../json-writer.js';
import { LIMITS } from '../limits.js';
import { CompletionLogprobs, type ScoredText } from '../logprobs.js';
import { scorePrompt } from '../prompt-scores.js';
import { envelope, modelFor, type Route } from '../route.js';
import { choiceFields, maxTokensOf, type SamplingFields, samplingConfig, samplingFields } from '../sampling.js';
import { eventStream } from '../sse.js';
import { checkVocabulary, encodeText } from '../tokens.js';

type Prompt = string | number[];

const isPrompt = (value: unknown) =>
  isString(value) || (Array.isArray(value) && value.length > 0 && value.every(isTokenId));

const completionBody = choiceFields
  .extend({
    prompt: oneOrList(
      isPrompt,
      listOf<Prompt>(isPrompt, 1, LIMITS.sequences, 'prompts, each a string or token ids of 0 or more'),
    ),
    add_special_tokens: flag,
    echo: flag,
    logprobs: integer(0, LIMITS.topLogprobs),
    best_of: integer(1),
    suffix: unsupported(''),
    prompt_embeds: unsupported(''),
  })
  .refine(({ best_of, n }) => (best_of ?? n) <= n, { path: ['best_of'], error: 'not supported above n' })
  .refine(({ prompt, n }) => prompt.length * n <= LIMITS.sequences, {
    path: ['n'],
    error: `prompts times n must be at most ${LIMITS.sequences}`,
  });

const generateBody = samplingFields.extend({ prompt: z.string() });

type CompletionBody = z.output<typeof completionBody>;

/** Turns the next piece of choice `index`, or the whole of it, into OpenAI's shape. */
type ChoiceWriter = (index: number, piece: Pick<Chunk, 'text' | 'logprobs'>, finishReason?: FinishReason) => object;

/** `POST /v1/completions` */
export const completions: Route = async (exchange, catalog) => {
  const body = await readBody(exchange, completionBody);
  const served = modelFor(exchange, catalog, 'completion', body.model);
  const { model } = served;
  const config = layered(await configOf(exchange, served, body, { maxNewTokens: 16 }), { logprobs: body.logprobs });
  const scoresPrompts = body.echo && body.logprobs !== undefined;
  const ids = scoresPrompts || body.add_special_tokens === false ? await promptIds(exchange, model, body) : undefined;
  if (scoresPrompts && ids) checkEchoSize(ids, body);
  const chunks = await submitChoices(exchange, model, ids ?? body.prompt, body.n, config);
  const write = choiceWriter(model, body, body.echo ? await echoesOf(exchange, served, body, ids) : []);
  const head = envelope('cmpl', 'text_completion', served);
  if (body.stream) return eventStream(exchange, completionEvents(exchange, head, body, chunks, write));

  const choices = nestedList(await completionsOf(chunks), (answer, index) => write(index, answer, answer.finishReason));
  return { ...head, choices, usage: usageOf(exchange) };
};

/** `POST /v1/completions/render`: each prompt's ids, for routers. */
export const renderCompletions: Route = async (exchange, catalog) => {
  const body = await readBody(exchange, completionBody);
  const { model } = modelFor(exchange, catalog, 'completion', body.model);
  return (await promptIds(exchange, model, body)).map((ids) => ({ token_ids: numberList(ids) }));
};

/** `POST /generate`: the smallest API, a prompt in and its continuation out. */
export const generate: Route = async (exchange, catalog) => {
  const body = await readBody(exchange, generateBody);
  const served = modelFor(exchange, catalog, 'completion', body.model);
  const config = await configOf(exchange, served, body, { maxNewTokens: 100, temperature: 0.7 });
  const [completion] = await completionsOf(await submitChoices(exchange, served.model, [body.prompt], 1, config));
  return { text: completion?.text };
};

async function configOf(exchange: Exchange, served: ServedModel, body: SamplingFields, ofRoute: GenerationConfig) {
  const fallback = maxTokensOf(body) === undefined ? ofRoute : { ...ofRoute, maxNewTokens: undefined };
  return withDefaults(await samplingConfig(exchange, served.model, body), layered(fallback, served.defaults));
}

async function promptIds(exchange: Exchange, model: Model, body: CompletionBody): Promise<number[][]> {
  const all = [];
  for (const prompt of body.prompt) {
    await exchange.pace();
    if (typeof prompt === 'string') {
      all.push(await encodeText(model, prompt, model.info.contextLength, body.add_special_tokens));
    } else {
      all.push(checkVocabulary('prompt', prompt, model.info.vocabSize));
    }
  }
  return all;
}

/** No field's own limit bounds the answer: its size is the product of four. */
function checkEchoSize(ids: number[][], { n, logprobs = 0 }: CompletionBody): void {
  const entries = ids.reduce((sum, prompt) => sum + prompt.length, 0) * n * (logprobs + 1);
  if (entries <= LIMITS.echoedLogprobs) return;
  const product = `the prompts' tokens times n times (logprobs + 1) is ${entries}`;
  throw badRequest(`echo: ${product}, and the limit is ${LIMITS.echoedLogprobs}`, 'echo');
}

async function echoesOf(exchange: Exchange, served: ServedModel, body: CompletionBody, ids: number[][] = []) {
  const echoes: ScoredText[] = [];
  for (const [index, prompt] of body.prompt.entries()) {
    await exchange.pace();
    const top = body.logprobs;
    const scores = top === undefined ? [] : await scorePrompt(exchange, served, ids[index] ?? [], top);
    const text = typeof prompt === 'string' ? prompt : await served.model.tokenizer.decodeAsync(prompt);
    echoes.push({ text, scores });
  }
  return echoes;
}

function choiceWriter({ tokenizer }: Model, body: CompletionBody, echoes: ScoredText[]): ChoiceWriter {
  const begun = new Map<number, CompletionLogprobs>();
  return (index, { text, logprobs: scores = [] }, finishReason) => {
    const echo = begun.has(index) ? undefined : echoes[Math.floor(index / body.n)];
    const writer = begun.get(index) ?? new CompletionLogprobs(tokenizer);
    begun.set(index, writer);
    return {
      index,
      text: (echo?.text ?? '') + text,
      logprobs: body.logprobs === undefined ? null : writer.next(echo, { text, scores }, finishReason !== undefined),
      finish_reason: finishReason ?? null,
    };
  };
}

async function* completionEvents(
  exchange: Exchange,
  head: object,
  body: CompletionBody,
  chunks: Choices,
  write: ChoiceWriter,
) {
  const withUsage = body.stream_options?.include_usage;
  for await (const { index, chunk } of chunks) {
    if (!chunk.text && !chunk.logprobs?.length && !chunk.completion) continue;
    const choice = write(index, chunk, chunk.completion?.finishReason);
    yield { ...head, choices: [choice], usage: withUsage ? null : undefined };
  }
  if (withUsage) yield { ...head, choices: [], usage: usageOf(exchange) };
}
