import type {
  LanguageModelV3Content,
  LanguageModelV3GenerateResult,
  LanguageModelV3StreamPart,
  LanguageModelV3ToolCall,
} from '@ai-sdk/provider';
import type { Chunk, Completion, ToolCallDelta } from '../generation/types.js';

/** How an answer ended, and what it cost. */
export function toSummary({ finishReason, usage, timing, logprobs }: Completion) {
  const { promptTokens, cachedTokens, completionTokens } = usage;
  const plainLogprobs = logprobs?.map((each) => ({ ...each }));
  return {
    finishReason: { unified: finishReason === 'tool_calls' ? 'tool-calls' : finishReason, raw: finishReason },
    usage: {
      inputTokens: {
        total: promptTokens,
        noCache: promptTokens - cachedTokens,
        cacheRead: cachedTokens,
        cacheWrite: 0,
      },
      outputTokens: { total: completionTokens, text: undefined, reasoning: undefined },
    },
    providerMetadata: { tokenloom: { ...timing, ...(plainLogprobs && { logprobs: plainLogprobs }) } },
  } satisfies Partial<LanguageModelV3GenerateResult>;
}

function toCalls({ toolCalls = [] }: Completion): LanguageModelV3ToolCall[] {
  return toolCalls.map(({ id, function: { name, arguments: input } }) => {
    return { type: 'tool-call', toolCallId: id, toolName: name, input };
  });
}

/** The parts of a whole answer. */
export function toContent(completion: Completion): LanguageModelV3Content[] {
  const { reasoning = '', text } = completion;
  const parts = [{ type: 'reasoning', text: reasoning } as const, { type: 'text', text } as const];
  return [...parts.filter((part) => part.text !== ''), ...toCalls(completion)];
}

type Block = { kind: 'reasoning' | 'text' | 'tool-input'; id: string };

/** The SDK's stream parts, where each run of reasoning, text or arguments has a start and an end. */
export async function* toStreamParts(chunks: AsyncIterable<Chunk>): AsyncGenerator<LanguageModelV3StreamPart> {
  let block: Block | undefined;
  let blocks = 0;
  function* end(): Generator<LanguageModelV3StreamPart> {
    if (block) yield { type: `${block.kind}-end`, id: block.id };
    block = undefined;
  }
  function* write(kind: 'reasoning' | 'text', delta = ''): Generator<LanguageModelV3StreamPart> {
    if (delta === '') return;
    if (block?.kind !== kind) {
      yield* end();
      block = { kind, id: `${kind}-${blocks++}` };
      yield { type: `${kind}-start`, id: block.id };
    }
    yield { type: `${kind}-delta`, id: block.id, delta };
  }
  function* writeCalls(toolCalls: ToolCallDelta[]): Generator<LanguageModelV3StreamPart> {
    for (const { id, name, arguments: delta } of toolCalls) {
      if (id !== undefined && name !== undefined) {
        yield* end();
        block = { kind: 'tool-input', id };
        yield { type: 'tool-input-start', id, toolName: name };
      }
      if (block && delta !== '') yield { type: 'tool-input-delta', id: block.id, delta };
    }
  }

  for await (const chunk of chunks) {
    // Arguments that continue a call come before any text of the same chunk, and a new call comes after it.
    const calls = chunk.toolCalls ?? [];
    yield* writeCalls(calls.filter((call) => call.id === undefined));
    yield* write('reasoning', chunk.reasoning);
    yield* write('text', chunk.text);
    yield* writeCalls(calls.filter((call) => call.id !== undefined));
    if (chunk.completion) {
      yield* end();
      yield* toCalls(chunk.completion);
      yield { type: 'finish', ...toSummary(chunk.completion) };
    }
  }
}
