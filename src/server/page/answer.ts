import { type StreamEvent, streamEvents } from './api.js';
import { byId, setText } from './dom.js';
import { requestSettings } from './settings.js';
import { type Exchange, state } from './state.js';

/** One request, which fills an exchange in as it streams, and measures itself. */
export class Answer {
  readonly #exchange: Exchange;
  readonly #startedAt = performance.now();
  #tokens = 0;
  #first: { at: number; tokens: number } | undefined;
  #lastAt = 0;
  #usage: StreamEvent['usage'];

  constructor(exchange: Exchange) {
    this.#exchange = exchange;
  }

  async stream(model: string, earlier: readonly Exchange[], signal: AbortSignal): Promise<void> {
    const { prompt } = this.#exchange;
    // An event may hold several tokens. Its logprobs say how many.
    const [path, input] =
      state.mode === 'chat'
        ? ['/chat/completions', { messages: messagesOf(earlier, prompt), logprobs: true }]
        : ['/completions', { prompt, logprobs: 0 }];
    let note = '';
    for await (const { choices, usage } of streamEvents(path, { model, ...input, ...requestSettings() }, signal)) {
      this.#usage ??= usage;
      for (const { delta, text, logprobs, finish_reason: reason } of choices) {
        this.#exchange.reasoning += delta?.reasoning ?? '';
        this.#exchange.text += delta?.content ?? text ?? '';
        if (reason === 'length') note = 'Reached the token limit';
        this.#count((logprobs?.content ?? logprobs?.tokens ?? []).length);
      }
    }
    this.#exchange.note = note || (this.#exchange.text === '' ? 'The model wrote nothing' : '');
  }

  showFigures(): void {
    const [first, usage] = [this.#first, this.#usage];
    const speed =
      first && this.#lastAt > first.at && ((this.#tokens - first.tokens) * 1000) / (this.#lastAt - first.at);
    setText(byId('speed'), speed ? speed.toFixed(1) : '–');
    setText(byId('first-token'), first ? `${Math.round(first.at - this.#startedAt)} ms` : '–');
    setText(byId('generated'), usage?.completion_tokens ?? this.#tokens);
    setText(byId('prompt-tokens'), usage?.prompt_tokens ?? '–');
    setText(byId('cached'), usage?.prompt_tokens_details?.cached_tokens ?? '–');
  }

  #count(tokens: number): void {
    if (tokens === 0) return;
    this.#tokens += tokens;
    this.#lastAt = performance.now();
    this.#first ??= { at: this.#lastAt, tokens };
  }
}

function messagesOf(earlier: readonly Exchange[], prompt: string): object[] {
  const system = state.system.trim();
  const turns = earlier.flatMap((exchange) => [
    { role: 'user', content: exchange.prompt },
    { role: 'assistant', content: exchange.text },
  ]);
  return [...(system ? [{ role: 'system', content: system }] : []), ...turns, { role: 'user', content: prompt }];
}
