import { button, copyButton, element, setText } from './dom.js';
import { MarkdownView } from './markdown.js';
import type { Exchange, Mode } from './state.js';

/** Enter submits, but for the one that ends the composition of a character. */
export function submitOnEnter(field: HTMLTextAreaElement, submit: () => void): void {
  field.addEventListener('keydown', (event) => {
    if (event.key !== 'Enter' || event.shiftKey || event.isComposing) return;
    event.preventDefault();
    submit();
  });
}

/** A prompt and its answer in the transcript. */
export class ExchangeView {
  readonly element = element('div', { className: 'exchange' });
  readonly #exchange: Exchange;
  readonly #ask: (prompt: string) => void;
  readonly #answer = element('div', { className: 'turn assistant' });
  readonly #text: MarkdownView | HTMLElement;
  readonly #reasoning = new MarkdownView();
  readonly #summary = element('summary');
  readonly #details = element('details', { className: 'reasoning' }, [this.#summary, this.#reasoning.element]);
  readonly #note = element('span', { className: 'note' });
  #wasThinking = false;

  /** `ask` gets a prompt to answer in the place of this exchange and those after it. */
  constructor(exchange: Exchange, mode: Mode, ask: (prompt: string) => void) {
    this.#exchange = exchange;
    this.#ask = ask;
    const copy = copyButton('Copy', () => exchange.text);
    const regenerate = button('Regenerate', () => ask(exchange.prompt), 'asks regenerate');
    const edit = button('Edit', () => this.#edit(edit), 'asks');
    if (mode === 'chat') {
      this.#text = new MarkdownView();
      const question = element('div', { className: 'text' }, [exchange.prompt]);
      const actions = element('div', { className: 'actions' }, [edit]);
      this.element.append(element('div', { className: 'turn user' }, [question, actions]));
      this.#answer.append(this.#details, element('div', { className: 'text' }, [this.#text.element]));
    } else {
      this.#text = element('span', { className: 'text' });
      this.#answer.className = 'turn completion';
      this.#answer.append(element('p', { className: 'literal' }, [exchange.prompt, this.#text]));
    }
    const actions = mode === 'chat' ? [copy, regenerate] : [copy, edit, regenerate];
    this.#answer.append(element('div', { className: 'actions' }, [...actions, this.#note]));
    this.element.append(this.#answer);
    this.paint(false);
  }

  /** Shows the answer as it now stands. */
  paint(isRunning: boolean): void {
    const { text, reasoning, note } = this.#exchange;
    if (this.#text instanceof MarkdownView) this.#text.show(text);
    else setText(this.#text, text);
    this.#reasoning.show(reasoning);
    this.#details.hidden = reasoning === '';
    // It opens while the model thinks, and closes when the answer begins. At other times it is the reader's to toggle.
    const isThinking = isRunning && reasoning !== '' && text === '';
    if (isThinking !== this.#wasThinking) this.#details.open = isThinking;
    this.#wasThinking = isThinking;
    setText(this.#summary, isThinking ? 'Thinking…' : 'Reasoning');
    setText(this.#note, isRunning ? '' : note);
    this.#answer.ariaBusy = String(isRunning);
  }

  #edit(opener: HTMLElement): void {
    const turn = this.element.firstElementChild as HTMLElement;
    const field = element('textarea', { value: this.#exchange.prompt, ariaLabel: 'Edited text', rows: 2 });
    const cancel = () => {
      editor.replaceWith(turn);
      opener.focus();
    };
    const resend = () => field.value.trim() !== '' && this.#ask(field.value);
    const warning = this.element.nextElementSibling ? 'This replaces everything below.' : '';
    const actions = [
      element('span', { className: 'note' }, [warning]),
      button('Cancel', cancel),
      button('Resend', resend, 'asks'),
    ];
    const editor = element('div', { className: 'turn editor' }, [
      field,
      element('div', { className: 'actions' }, actions),
    ]);
    submitOnEnter(field, resend);
    field.addEventListener('keydown', (event) => event.key === 'Escape' && cancel());
    turn.replaceWith(editor);
    field.focus();
  }
}
