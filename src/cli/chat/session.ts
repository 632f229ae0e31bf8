import type { Message } from '../../chat/types.js';
import { splitOpening } from '../../conversation/history.js';
import type { Chat } from '../../conversation/types.js';
import type { GenerationConfig } from '../../generation/types.js';
import type { Model } from '../../model/types.js';
import { printAnswer, printCompletion } from '../answer.js';
import { LoopDetector } from '../loops.js';
import type { PromptFlags } from '../prompting.js';
import { remark } from '../terminal.js';

/** The state of `tokenloom chat`: a conversation, and the options that its answers are made with. */
export class Session {
  readonly model: Model;
  config: GenerationConfig;
  readonly #printsJson: boolean;
  #chat: Chat;

  constructor(model: Model, config: GenerationConfig, { system, messages, json = false }: PromptFlags) {
    this.model = model;
    this.config = config;
    this.#printsJson = json;
    this.#chat = model.createChat({ system, messages });
  }

  get messages(): readonly Message[] {
    return this.#chat.messages;
  }

  set messages(messages: readonly Message[]) {
    this.#chat = this.model.createChat({ messages });
  }

  /** Prints the answer to a message. If that fails, the history is as it was. */
  async say(text: string, signal: AbortSignal): Promise<void> {
    const [, [oldest]] = splitOpening(this.messages);
    const config = { ...this.config, signal };
    // These ask for an answer of a certain length or shape, which may well repeat itself.
    const mayRepeat = config.ignoreEos || config.minNewTokens || config.regex || config.jsonSchema;
    const loops = mayRepeat ? undefined : new LoopDetector();
    if (this.#printsJson) printCompletion(await this.#chat.send(text, config));
    else await printAnswer(this.model, this.#chat.stream(text, config), { signal, loops });
    if (oldest && !this.messages.includes(oldest)) remark('the context is full, so the oldest turns were forgotten\n');
  }
}
