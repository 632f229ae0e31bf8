import { byId } from './dom.js';

/** The page is served at the API's root, whatever path that has. */
export const BASE_URL = `${location.origin}${location.pathname.replace(/\/$/, '')}/v1`;

/** An entry of `GET /v1/models`. */
export interface ServedModel {
  id: string;
  capabilities: string[];
  parameters: number;
  max_model_len: number;
  /** What a request gets for the settings that it leaves out. */
  defaults?: Record<string, number | string | undefined>;
}

/** An event of a streamed chat or completion. */
export interface StreamEvent {
  choices: {
    text?: string;
    delta?: { content?: string | null; reasoning?: string };
    logprobs?: { content?: unknown[]; tokens?: unknown[] } | null;
    finish_reason?: string | null;
  }[];
  usage?: {
    prompt_tokens: number;
    completion_tokens: number;
    prompt_tokens_details?: { cached_tokens: number };
  } | null;
  error?: { message: string };
}

/** The server wants another API key. */
export class KeyError extends Error {}

async function call(path: string, init: RequestInit = {}): Promise<Response> {
  const key = byId<'input'>('key').value.trim();
  const headers = { 'Content-Type': 'application/json', ...(key && { Authorization: `Bearer ${key}` }) };
  const response = await fetch(BASE_URL + path, { ...init, headers });
  if (response.ok) return response;
  if (response.status === 401) byId('key-field').hidden = false;
  const body: Pick<StreamEvent, 'error'> | undefined = await response.json().catch(() => undefined);
  const message = body?.error?.message ?? `the server answered ${response.status}`;
  throw response.status === 401 ? new KeyError(message) : new Error(message);
}

export async function listModels(): Promise<ServedModel[]> {
  const { data }: { data: ServedModel[] } = await (await call('/models')).json();
  return data;
}

export async function* streamEvents(path: string, request: object, signal: AbortSignal): AsyncIterable<StreamEvent> {
  const body = JSON.stringify({ ...request, stream: true, stream_options: { include_usage: true } });
  const response = await call(path, { method: 'POST', body, signal });
  const reader = response.body?.pipeThrough(new TextDecoderStream()).getReader();
  let rest = '';
  for (let read = await reader?.read(); read && !read.done; read = await reader?.read()) {
    const lines = (rest + read.value).split('\n');
    rest = lines.pop() ?? '';
    for (const line of lines.filter((each) => each.startsWith('data: '))) {
      if (line === 'data: [DONE]') return;
      const event: StreamEvent = JSON.parse(line.slice('data: '.length));
      if (event.error) throw new Error(event.error.message);
      yield event;
    }
  }
  throw new Error('the connection closed before the answer was complete');
}
