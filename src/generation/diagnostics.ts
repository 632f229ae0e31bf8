import { channel } from 'node:diagnostics_channel';
import type { Model } from '../model/types.js';
import type { FinishReason, Timing, Usage } from './types.js';

/** The message of the `tokenloom:request:start` channel. */
export interface RequestStartMessage {
  /** Pairs a start with its end. */
  id: number;
  model: Model;
}

/** The message of the `tokenloom:request:end` channel. It holds no text of the prompt or the answer. */
export interface RequestEndMessage extends RequestStartMessage {
  finishReason: FinishReason | 'cancelled' | 'error';
  /** Absent if the engine refused or failed the request. */
  usage?: Usage;
  /** Absent if the engine refused or failed the request. */
  timing?: Timing;
  /** The failure, or the reason of the abort. */
  error?: unknown;
}

const start = channel('tokenloom:request:start');
const end = channel('tokenloom:request:end');

/** @internal */
export function publishStart(message: RequestStartMessage): void {
  start.publish(message);
}

/** @internal */
export function publishEnd(message: RequestEndMessage): void {
  end.publish(message);
}
