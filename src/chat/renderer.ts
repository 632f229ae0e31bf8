import { invalidArgument } from '../errors.js';
import { type Data, templateVariables, type Variables } from './messages.js';
import type { ChatTemplate } from './template.js';
import type { ChatOptions, Message } from './types.js';

/** What a checkpoint says about conversations. */
export interface ChatSettings {
  /** Jinja sources by name. */
  templates: Record<string, string>;
  /** Spellings by the name that templates use, such as `bos_token`. */
  specialTokens: Record<string, string>;
}

const CACHED_TEMPLATES = 8;
/** Unicode's noncharacters are set aside for uses like this one. */
const MARKERS = Array.from({ length: 32 }, (_, index) => String.fromCharCode(0xfdd0 + index));

const escapePattern = (text: string) => text.replace(/[\\^$.*+?()[\]{}|/]/g, '\\$&');
const anyOf = (texts: Iterable<string>) => Array.from(new Set(texts), escapePattern).join('|') || '(?!)';
const firstCharacter = (text: string) => Array.from(text)[0] ?? '';
const lastCharacter = (text: string) => Array.from(text).at(-1) ?? '';
/** How `tojson(ensure_ascii=true)` writes a marker. */
const asciiForm = (marker: string) => `\\u${marker.charCodeAt(0).toString(16)}`;

function mapStrings(value: Data, change: (text: string) => string): Data {
  if (typeof value === 'string') return change(value);
  if (typeof value !== 'object' || value === null) return value;
  if (Array.isArray(value)) return value.map((item) => mapStrings(item, change));
  return Object.fromEntries(Object.entries(value).map(([key, field]) => [change(key), mapStrings(field, change)]));
}

/** Renders conversations with one tokenizer's templates. */
export class ChatRenderer {
  readonly #settings: ChatSettings;
  readonly #controlTokens: readonly string[];
  /** Patterns for the characters that control tokens start and end with. */
  readonly #openers: string;
  readonly #closers: string;
  readonly #compiled = new Map<string, ChatTemplate>();

  constructor(settings: ChatSettings, controlTokens: readonly string[]) {
    this.#settings = settings;
    this.#controlTokens = controlTokens;
    this.#openers = anyOf(controlTokens.map(firstCharacter));
    this.#closers = anyOf(controlTokens.map(lastCharacter));
  }

  /** The source of the checkpoint's template. */
  defaultTemplate(withTools: boolean): string | undefined {
    const { templates } = this.#settings;
    return (withTools ? templates.tool_use : undefined) ?? templates.default;
  }

  /** The prompt, as transformers renders it. */
  render(messages: readonly Message[], options: ChatOptions): string {
    const { variables, render } = this.#prepare(messages, options);
    return render(variables);
  }

  /**
   * The prompt, with `marker` inside whatever the caller's strings could add to a control token.
   * The tokenizer takes the markers out, and reads a control token that held one as text.
   */
  renderMarked(messages: readonly Message[], options: ChatOptions): { text: string; marker: string } {
    const { source, variables, render } = this.#prepare(messages, options);
    const plain = render(variables);
    const marker = MARKERS.find((candidate) => !plain.includes(candidate) && !plain.includes(asciiForm(candidate)));
    if (marker === undefined) throw invalidArgument('the messages hold every noncharacter from U+FDD0 to U+FDEF');

    const renderWith = (mark: (text: string) => string) => {
      let changed = false;
      const marked = mapStrings(variables, (text) => {
        const result = mark(text);
        changed ||= result !== text;
        return result;
      });
      return changed ? render(marked as Variables).replaceAll(asciiForm(marker), marker) : plain;
    };
    const text = renderWith(this.#edgeMarking(source, marker));
    if (text.replaceAll(marker, '') === plain) return { text, marker };
    // The template looks at those characters, so only whole control tokens can be marked without changing the prompt.
    const openerOfToken = new RegExp(`(?=${anyOf(this.#controlTokens)}).`, 'gsu');
    return { text: renderWith((string) => string.replace(openerOfToken, `$&${marker}`)), marker };
  }

  /**
   * Marks every character that could start or end a control token. Whole tokens would not be enough, since a template
   * can join the halves of one: from two messages, or by cutting out what lay between them.
   * Tags that the template looks for, such as `</think>`, are left as they are.
   */
  #edgeMarking(source: string, marker: string): (text: string) => string {
    const tags = Array.from(new Set(source.match(/<\/?\w+>/g)));
    const harmless = tags.filter((tag) => !this.#controlTokens.some((token) => token.includes(tag)));
    const edges = new RegExp(`${anyOf(harmless)}|(${this.#openers})|(${this.#closers})`, 'gu');
    return (text) =>
      text.replace(edges, (match, opener?: string, closer?: string) =>
        opener ? match + marker : closer ? marker + match : match,
      );
  }

  #prepare(messages: readonly Message[], options: ChatOptions) {
    const variables = templateVariables(messages, options);
    const source = this.#source(options.template, variables.tools !== null);
    const template = this.#compile(source);
    const defaults = { ...this.#settings.specialTokens, add_generation_prompt: true, documents: null };
    const now = new Date();
    return { source, variables, render: (given: Variables) => template.render({ ...defaults, ...given }, now) };
  }

  #source(chosen: string | undefined, withTools: boolean): string {
    const { templates } = this.#settings;
    const named = chosen !== undefined && Object.hasOwn(templates, chosen) ? templates[chosen] : chosen;
    const source = named ?? this.defaultTemplate(withTools);
    if (source !== undefined) return source;
    const names = Object.keys(templates).join(', ');
    throw invalidArgument(
      names
        ? `this model has no default chat template; pass one of these as the template option: ${names}`
        : 'this model has no chat template, so it cannot take messages; give it plain text, or use an instruct model',
    );
  }

  #compile(source: string): ChatTemplate {
    let template = this.#compiled.get(source);
    if (template === undefined) {
      // Loaded on first use, so that programs that never chat do not pay for Jinja.
      const { ChatTemplate } = require('./template.js') as typeof import('./template.js');
      template = new ChatTemplate(source);
      if (this.#compiled.size >= CACHED_TEMPLATES) this.#compiled.clear();
      this.#compiled.set(source, template);
    }
    return template;
  }
}
