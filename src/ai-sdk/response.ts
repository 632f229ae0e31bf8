import type {
  LanguageModelV3Content,
  LanguageModelV3GenerateResult,
  LanguageModelV3StreamPart,
  SharedV3Warning,
} from '@ai-sdk/provider';
import { type SegmentEvent, segmentEvents, segmentsOf } from '../generation/segments.js';
import type { Chunk, Completion } from '../generation/types.js';

const UNKNOWN_USAGE = {
  inputTokens: { total: undefined, noCache: undefined, cacheRead: undefined, cacheWrite: undefined },
  outputTokens: { total: undefined, text: undefined, reasoning: undefined },
};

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

/** The library's warnings, as the SDK's. */
export function toWarnings(warnings: readonly string[] = []): SharedV3Warning[] {
  return warnings.map((message) => ({ type: 'other', message }));
}

/** The parts of a whole answer. */
export function toContent(completion: Completion): LanguageModelV3Content[] {
  return segmentsOf(completion).map((segment) =>
    segment.kind === 'call'
      ? { type: 'tool-call', toolCallId: segment.id, toolName: segment.name, input: segment.text }
      : { type: segment.kind, text: segment.text },
  );
}

function toStreamPart(event: Exclude<SegmentEvent, { type: 'finish' }>): LanguageModelV3StreamPart {
  const { segment } = event;
  const kind = segment.kind === 'call' ? 'tool-input' : segment.kind;
  const id = segment.kind === 'call' ? segment.id : `${kind}-${segment.index}`;
  if (event.type === 'delta') return { type: `${kind}-delta`, id, delta: event.delta };
  if (event.type === 'end') return { type: `${kind}-end`, id };
  if (segment.kind === 'call') return { type: 'tool-input-start', id, toolName: segment.name };
  return { type: `${segment.kind}-start`, id };
}

/** The SDK's stream parts. A failure is a part too, or `onError` would not hear of it; only an abort is thrown. */
export async function* toStreamParts(
  chunks: AsyncIterable<Chunk>,
  signal: AbortSignal,
): AsyncGenerator<LanguageModelV3StreamPart> {
  try {
    for await (const event of segmentEvents(chunks)) {
      if (event.type === 'finish') {
        yield* toContent(event.completion).filter((part) => part.type === 'tool-call');
        yield { type: 'finish', ...toSummary(event.completion) };
      } else {
        yield toStreamPart(event);
      }
    }
  } catch (error) {
    if (signal.aborted) throw error;
    yield { type: 'error', error };
    yield { type: 'finish', finishReason: { unified: 'error', raw: undefined }, usage: UNKNOWN_USAGE };
  }
}
