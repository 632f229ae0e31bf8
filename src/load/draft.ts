import type { NativeDraft } from '../addon/index.js';
import { checked, isText, kind, oneOf } from '../errors/checks.js';
import { resolveSource } from './source.js';
import type { DraftOption, LoadOptions } from './types.js';

type Draft = Exclude<DraftOption, string | URL>;

const isSource = (value: unknown) => isText(value) || value instanceof URL;

/** Checks the `draft` option, and gives it in its long form. */
export function draftOf(option: unknown): Draft {
  const checks = { source: kind('a path, a URL or a hub id', isSource), quantize: oneOf('int8', 'int4') };
  const draft = checked<Draft>('draft', isSource(option) ? { source: option } : option, checks, 'draft.');
  return draft.source === undefined ? { quantize: 'int4', ...draft } : draft;
}

/** The draft of checked options as the addon takes it, downloaded if need be. */
export async function resolveDraft({ draft, onProgress, signal }: LoadOptions): Promise<NativeDraft | undefined> {
  if (draft === undefined) return undefined;
  const { source, quantize } = draftOf(draft);
  return { path: source === undefined ? undefined : await resolveSource(source, { onProgress, signal }), quantize };
}
