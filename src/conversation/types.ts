import type { InputMessage, Message, Tool } from '../chat/types.js';
import type { Chunk, Completion, GenerationOptions } from '../generation/types.js';

/** A tool that a {@link Chat} can run itself. */
export interface ChatTool extends Tool {
  /**
   * Gets the arguments that the model wrote, parsed. The model is shown the result: a string as it is, anything else as
   * JSON, and of an error its message. The arguments are sure to fit `parameters` if that is a Standard Schema, such as
   * zod's, or if the tool is `strict`.
   */
  execute?(args: Record<string, unknown>, context: { toolCallId: string; signal?: AbortSignal }): unknown;
}

/** How to answer one message. Unset fields come from `createChat`. */
export interface ChatConfig<Parsed = unknown> extends Omit<GenerationOptions<Parsed>, 'tools'> {
  /** Functions that the model may call. */
  tools?: readonly ChatTool[] | null;
  /** How often the model may write for one message. Each round of tool calls takes a step. Default: 8. */
  maxSteps?: number | null;
}

/** Options of `createChat`. */
export interface CreateChatOptions<Parsed = unknown> extends ChatConfig<Parsed> {
  /** The system message. It replaces the one that `messages` begins with. */
  system?: string | null;
  /** The conversation so far. */
  messages?: readonly InputMessage[] | null;
}

/** A user's text, or whole messages, such as the results of tools that have no `execute`. */
export type ChatInput = string | readonly InputMessage[];

/** A conversation. It forgets its oldest turns when the context is full, and runs each tool that has `execute`. */
export interface Chat<Usual = unknown> {
  /** Plain JSON, the system message included: store it, and pass it to `createChat` to go on. */
  readonly messages: readonly Message[];
  /**
   * Adds the input, and gives the model's last answer to it. It waits for earlier calls on this chat. If it fails, the
   * history is as it was.
   */
  send<Parsed = Usual>(input: ChatInput, config?: ChatConfig<Parsed>): Promise<Completion<Parsed>>;
  /**
   * Like {@link send}, piece by piece over all steps. If you leave the loop or abort, the history keeps what you have
   * read. Until you do one of these or read to the end, later calls wait.
   */
  stream<Parsed = Usual>(input: ChatInput, config?: ChatConfig<Parsed>): AsyncIterable<Chunk<Parsed>>;
}
