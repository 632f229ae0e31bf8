export type Mode = 'chat' | 'completion';

/** A prompt and its answer. `note` says why the answer ended, if it did not end by itself. */
export interface Exchange {
  prompt: string;
  text: string;
  reasoning: string;
  note: string;
}

/** What a reload keeps. */
export interface State extends Record<Mode, Exchange[]> {
  mode: Mode;
  model: string;
  system: string;
  /** What has been typed and not sent. */
  draft: string;
  /** The settings that the user has changed, by their names in a request. */
  settings: Record<string, string>;
}

const NAME = `tokenloom ${location.pathname.replace(/\/$/, '')}`;
const KEY_NAME = `${NAME} key`;
const FRESH: State = { chat: [], completion: [], mode: 'chat', model: '', system: '', draft: '', settings: {} };

/** A browser may forbid storage, or have no room left. The page works without it. */
function attempt<Result>(work: () => Result): Result | undefined {
  try {
    return work();
  } catch {
    return undefined;
  }
}

function isState(state: State): boolean {
  const areTexts = (...values: unknown[]) => values.every((value) => typeof value === 'string');
  const exchanges = [...state.chat, ...state.completion];
  return (
    ['chat', 'completion'].includes(state.mode) &&
    areTexts(state.model, state.system, state.draft, ...Object.values(state.settings)) &&
    exchanges.every(({ prompt, text, reasoning, note }) => areTexts(prompt, text, reasoning, note))
  );
}

/** A tab finds its own conversation again, and a new tab the latest of any. */
function restore(): State | undefined {
  const saved: State = JSON.parse(sessionStorage.getItem(NAME) ?? localStorage.getItem(NAME) ?? '');
  return isState(saved) ? saved : undefined;
}

export const state = attempt(restore) ?? FRESH;

export function saveState(): void {
  const json = JSON.stringify(state);
  attempt(() => sessionStorage.setItem(NAME, json));
  attempt(() => localStorage.setItem(NAME, json));
}

/** The API key is kept for this tab only. */
export const savedKey = () => attempt(() => sessionStorage.getItem(KEY_NAME)) ?? '';
export const saveKey = (key: string) => attempt(() => sessionStorage.setItem(KEY_NAME, key));
