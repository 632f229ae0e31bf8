import type { NativeSummary } from '../addon/index.js';
import type { TokenLogprob, ToolCallDelta } from './types.js';

/** A piece of an answer. The last has the summary. */
export interface ChunkEvent {
  kind: 'chunk';
  text: string;
  reasoning?: string;
  toolCalls?: ToolCallDelta[];
  tokens: number[];
  logprobs?: TokenLogprob[];
  summary?: NativeSummary;
  stop?: string;
}

/** News from a native thread: the addon's `NativeEvent`, with the fields that each kind has. */
export type NativeEvent =
  | { kind: 'queued'; promptTokens: number; warnings: string[] }
  | ChunkEvent
  | { kind: 'logits'; index: number; logits: Float32Array }
  | { kind: 'failed'; code: string; text: string }
  | { kind: 'warning'; text: string }
  | { kind: 'progress'; text: string; loaded: number; total: number };
