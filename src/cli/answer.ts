import type { Chunk, Completion } from '../generation/types.js';
import type { Model } from '../model/types.js';
import type { LoopDetector } from './loops.js';
import { printable, printJson, remark } from './terminal.js';

/** One line on how fast an answer came, and why it ended if it was cut short. */
export function statistics({ usage, timing, finishReason }: Completion): string {
  const speed = `${usage.completionTokens} tokens, ${timing.tokensPerSecond.toFixed(1)} tokens/s`;
  const prompt = `prompt of ${usage.promptTokens} in ${Math.round(timing.firstTokenMs)} ms`;
  return `${speed}; ${prompt}${finishReason === 'length' ? '; stopped at the length limit' : ''}\n`;
}

/** Prints a whole answer as a line of JSON. */
export function printCompletion(completion: Completion): Completion {
  printJson(completion);
  remark(statistics(completion));
  return completion;
}

function printLogprobs(model: Model, { logprobs = [] }: Completion): void {
  const describe = ({ token, logprob }: { token: number; logprob: number }) =>
    `${JSON.stringify(model.tokenizer.decode([token]))} ${logprob.toFixed(3)}`;
  for (const entry of logprobs) remark(`${[entry, ...entry.top].map(describe).join('\t')}\n`);
}

/**
 * Streams an answer: its text and tool calls to stdout, its reasoning and statistics to stderr.
 * There is no completion if the request's `signal` stopped it, or `loops` did. `isInLine` says that it goes on from
 * text that is on the screen.
 */
export async function printAnswer(
  model: Model,
  chunks: AsyncIterable<Chunk>,
  { signal, loops, isInLine = false }: { signal?: AbortSignal; loops?: LoopDetector; isInLine?: boolean },
): Promise<Completion | undefined> {
  const { stdout } = process;
  let completion: Completion | undefined;
  let isReasoning = false;
  try {
    for await (const chunk of chunks) {
      if (chunk.reasoning) remark(chunk.reasoning);
      isReasoning ||= Boolean(chunk.reasoning);
      if (isReasoning && (chunk.text || chunk.completion)) {
        remark('\n');
        isReasoning = false;
      }
      stdout.write(stdout.isTTY ? printable(chunk.text) : chunk.text);
      if (chunk.text !== '') isInLine = !chunk.text.endsWith('\n');
      completion = chunk.completion;
      if (loops?.push((chunk.reasoning ?? '') + chunk.text)) break;
    }
  } catch (error) {
    if (!signal?.aborted) throw error;
  } finally {
    if (isInLine) stdout.write('\n');
  }
  if (completion === undefined) {
    const reason = signal?.aborted ? '' : ': the answer repeats itself; a repetition-penalty of 1.1 may help';
    remark(`${isReasoning ? '\n' : ''}stopped${reason}\n`);
    return undefined;
  }
  for (const call of completion.toolCalls ?? []) printJson(call);
  printLogprobs(model, completion);
  remark(statistics(completion));
  return completion;
}
