import type { Completion, GenerationConfig, Input } from '../generation/types.js';
import type { Model } from '../model/types.js';
import { printable, remark } from './terminal.js';

/** One line on how fast an answer came, and why it ended if it was cut short. */
export function statistics({ usage, timing, finishReason }: Completion): string {
  const speed = `${usage.completionTokens} tokens, ${timing.tokensPerSecond.toFixed(1)} tokens/s`;
  const prompt = `prompt of ${usage.promptTokens} in ${Math.round(timing.firstTokenMs)} ms`;
  return `${speed}; ${prompt}${finishReason === 'length' ? '; stopped at the length limit' : ''}\n`;
}

function printLogprobs(model: Model, { logprobs = [] }: Completion): void {
  const describe = ({ token, logprob }: { token: number; logprob: number }) =>
    `${JSON.stringify(model.tokenizer.decode([token]))} ${logprob.toFixed(3)}`;
  for (const entry of logprobs) remark(`${[entry, ...entry.top].map(describe).join('\t')}\n`);
}

/**
 * Streams an answer: its text and tool calls to stdout, its reasoning and statistics to stderr.
 * Returns the text, which is partial if `config.signal` stopped it.
 */
export async function printAnswer(model: Model, input: Input, config: GenerationConfig): Promise<string> {
  const { stdout } = process;
  let text = '';
  let completion: Completion | undefined;
  let isReasoning = false;
  try {
    for await (const chunk of model.stream(input, config)) {
      if (chunk.reasoning) remark(chunk.reasoning);
      isReasoning ||= Boolean(chunk.reasoning);
      if (isReasoning && (chunk.text || chunk.completion)) {
        remark('\n');
        isReasoning = false;
      }
      stdout.write(stdout.isTTY ? printable(chunk.text) : chunk.text);
      text += chunk.text;
      completion = chunk.completion;
    }
  } catch (error) {
    if (!config.signal?.aborted) throw error;
  } finally {
    if (text !== '' && !text.endsWith('\n')) stdout.write('\n');
  }
  if (completion === undefined) {
    remark(`${isReasoning ? '\n' : ''}stopped\n`);
    return text;
  }
  for (const call of completion.toolCalls ?? []) stdout.write(`${JSON.stringify(call)}\n`);
  printLogprobs(model, completion);
  remark(statistics(completion));
  return text;
}
