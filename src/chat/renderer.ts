import { invalidArgument } from '../errors/index.js';
import { ControlMarker } from './marking.js';
import { templateVariables, type Variables } from './messages.js';
import type { ChatTemplate } from './template.js';
import type { ChatOptions, InputMessage } from './types.js';

/** What a checkpoint says about conversations. */
export interface ChatSettings {
  /** Jinja sources by name. */
  templates: Record<string, string>;
  /** Spellings by the name that templates use, such as `bos_token`. */
  specialTokens: Record<string, string>;
}

const CACHED_TEMPLATES = 8;

/** Renders conversations with one tokenizer's templates. */
export class ChatRenderer {
  readonly #settings: ChatSettings;
  readonly #marker: ControlMarker;
  readonly #compiled = new Map<string, ChatTemplate>();

  constructor(settings: ChatSettings, controlTokens: readonly string[]) {
    this.#settings = settings;
    this.#marker = new ControlMarker(controlTokens);
  }

  /** The source of the checkpoint's template. */
  defaultTemplate(withTools: boolean): string | undefined {
    const { templates } = this.#settings;
    return (withTools ? templates.tool_use : undefined) ?? templates.default;
  }

  /** The prompt, as transformers renders it. */
  render(messages: readonly InputMessage[], options: ChatOptions): string {
    const { variables, render } = this.#prepare(messages, options);
    return render(variables);
  }

  /** The prompt, with `marker` inside whatever the caller's strings could add to a control token. */
  renderMarked(messages: readonly InputMessage[], options: ChatOptions): { text: string; marker: string } {
    const { source, variables, render } = this.#prepare(messages, options);
    return this.#marker.render(source, variables, render);
  }

  #prepare(messages: readonly InputMessage[], options: ChatOptions) {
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
