import { checkChoice } from '../errors/validate.js';
import type { ReasoningEffort } from './types.js';

const NEAREST = {
  none: 'none',
  minimal: 'low',
  low: 'low',
  medium: 'medium',
  high: 'high',
  xhigh: 'high',
  max: 'high',
} as const;

/** The levels of effort that OpenAI, Anthropic and the AI SDK name. No model's switch has so many. */
export const EFFORT_LEVELS = Object.keys(NEAREST) as (keyof typeof NEAREST)[];

/** Our level for one of the {@link EFFORT_LEVELS}. */
export function nearestEffort(level: string): ReasoningEffort {
  return NEAREST[checkChoice('the reasoning effort', level, EFFORT_LEVELS)];
}
