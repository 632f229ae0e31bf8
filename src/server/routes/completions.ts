import type { Chunk, FinishReason } from '../../generation/types.js';
import type { Model } from '../../model/types.js';
import { badRequest } from '../api-error.js';
import { readBody } from '../body.js';
import { type ChoiceChunk, completionsOf, submitChoices, usageOf } from '../choices.js';
import type { Exchange } from '../exchange.js';
import { generationConfig, layered } from '../generation-config.js';
import { CompletionLogprobs, type ScoredToken } from '../logprobs.js';
import { scorePrompt } from '../prompt-scores.js';
import { type CompletionBody, completionBody, generateBody } from '../schemas.js';
import { envelope, type Route } from '../served-model.js';
import { eventStream } from '../sse.js';

/** What `echo` puts before an answer. */
interface Echo {
  text: string;
  scores: ScoredToken[];
}

/** Turns the next piece of choice `index`, or the whole of it, into OpenAI's shape. */
type ChoiceWriter = (index: number, piece: Pick<Chunk, 'text' | 'logprobs'>, finishReason?: FinishReason) => object;

/** `POST /v1/completions` */
export const completions: Route = async (exchange, served) => {
  const body = await readBody(exchange, completionBody);
  const { model } = served;
  const defaults = layered({ maxNewTokens: 16 }, exchange.settings.defaults);
  const config = layered(generationConfig(body, defaults), { logprobs: body.logprobs });
  const chunks = await submitChoices(exchange, model, body.prompt, body.n, config);
  const write = choiceWriter(model, body, body.echo ? await echoesOf(exchange, model, body) : []);
  const head = envelope('cmpl', 'text_completion', served);
  if (body.stream) return eventStream(exchange, completionEvents(exchange, head, body, chunks, write));

  const choices = (await completionsOf(chunks)).map((answer, index) => write(index, answer, answer.finishReason));
  return { ...head, choices, usage: usageOf(exchange) };
};

/** `POST /v1/completions/render`: each prompt's ids, for routers. */
export const renderCompletions: Route = async (exchange, { model }) => {
  const rendered = [];
  for (const prompt of (await readBody(exchange, completionBody)).prompt) {
    rendered.push({ token_ids: await promptIds(model, prompt) });
    exchange.signal.throwIfAborted();
  }
  return rendered;
};

/** `POST /generate`: the smallest API, a prompt in and its continuation out. */
export const generate: Route = async (exchange, { model }) => {
  const body = await readBody(exchange, generateBody);
  const config = generationConfig(body, layered({ maxNewTokens: 100, temperature: 0.7 }, exchange.settings.defaults));
  const [completion] = await completionsOf(await submitChoices(exchange, model, [body.prompt], 1, config));
  return { text: completion?.text };
};

async function promptIds({ tokenizer, info }: Model, prompt: string | number[]): Promise<number[]> {
  if (typeof prompt === 'string') return tokenizer.encodePrompt(prompt, info.contextLength);
  const unknown = prompt.find((id) => id >= info.vocabSize);
  if (unknown === undefined) return prompt;
  throw badRequest(`the token id ${unknown} is outside the vocabulary of ${info.vocabSize}`, 'prompt');
}

async function echoesOf({ signal }: Exchange, model: Model, body: CompletionBody): Promise<Echo[]> {
  const echoes = [];
  for (const prompt of body.prompt) {
    const top = body.logprobs;
    const scores = top === undefined ? [] : await scorePrompt(model, await promptIds(model, prompt), top, signal);
    echoes.push({ text: typeof prompt === 'string' ? prompt : model.tokenizer.decode(prompt), scores });
  }
  return echoes;
}

function choiceWriter({ tokenizer }: Model, body: CompletionBody, echoes: Echo[]): ChoiceWriter {
  const begun = new Map<number, CompletionLogprobs>();
  return (index, { text, logprobs = [] }, finishReason) => {
    const echo = begun.has(index) ? undefined : echoes[Math.floor(index / body.n)];
    const writer = begun.get(index) ?? new CompletionLogprobs(tokenizer);
    begun.set(index, writer);
    return {
      index,
      text: (echo?.text ?? '') + text,
      logprobs: body.logprobs === undefined ? null : writer.next([...(echo?.scores ?? []), ...logprobs]),
      finish_reason: finishReason ?? null,
    };
  };
}

async function* completionEvents(
  exchange: Exchange,
  head: object,
  body: CompletionBody,
  chunks: AsyncIterable<ChoiceChunk>,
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
