/** A piece of a message's content. Models here read text only. */
export interface TextPart {
  type: 'text';
  text: string;
}

/** A call of a tool by the assistant, in OpenAI's shape. */
export interface ToolCall {
  id: string;
  type: 'function';
  /** `arguments` is a JSON object, as text. */
  function: { name: string; arguments: string };
}

/** One turn of a conversation, in OpenAI's shape. */
export interface Message {
  /** `developer` is another name for `system`. */
  role: 'system' | 'developer' | 'user' | 'assistant' | 'tool';
  /** An assistant's message may go without it if it calls tools. */
  content?: string | readonly TextPart[] | null;
  /** Who speaks, or the tool that answers. */
  name?: string;
  /** The calls that an assistant's message makes. */
  tool_calls?: readonly ToolCall[];
  /** The call that a tool's message answers. */
  tool_call_id?: string;
  /** What the assistant thought before it answered. The template gets it under the name that it reads. */
  reasoning_content?: string | null;
}

/**
 * A {@link Message}, or any other that OpenAI's types allow. A refusal is read as text, and `function` messages and
 * `function_call` as their successors. Images, sounds, files and calls of custom tools are refused.
 */
export interface InputMessage extends Omit<Message, 'role' | 'content' | 'tool_calls'> {
  role: Message['role'] | 'function';
  content?: string | readonly (TextPart | { type: 'refusal'; refusal: string } | OtherPart)[] | null;
  tool_calls?: readonly (ToolCall | { id: string; type: 'custom' })[] | null;
  /** Another name for `reasoning_content`. */
  reasoning?: string | null;
  refusal?: string | null;
  function_call?: ToolCall['function'] | null;
}

type OtherPart = { type: 'image_url' | 'input_audio' | 'file' };

/** A function that the model may call, in OpenAI's shape. */
export interface Tool {
  type: 'function';
  /** `parameters` is the schema of the arguments: a JSON Schema, or a Standard Schema such as zod's. */
  function: { name: string; description?: string; parameters?: object; strict?: boolean | null };
}

type NamedTool = { type: 'function'; function: { name: string } };

/** Whether the model may, must or must not call a tool, which one it must call, or which ones it may choose from. */
export type ToolChoice =
  | 'auto'
  | 'none'
  | 'required'
  | NamedTool
  | { type: 'allowed_tools'; allowed_tools: { mode: 'auto' | 'required'; tools: readonly object[] } };

/** How much a model reasons before it answers. */
export type ReasoningEffort = 'none' | 'low' | 'medium' | 'high';

/** How a conversation becomes a prompt. */
export interface ChatOptions {
  /** The tools to describe to the model. */
  tools?: readonly Tool[];
  /** Jinja source to use in place of the model's template, or the name of one of the model's templates. */
  template?: string;
  /** Further variables for the template, such as `enable_thinking`. */
  templateArgs?: Record<string, unknown>;
  /** Sets the family's own switch for reasoning. Default: what the template does by itself. */
  reasoningEffort?: ReasoningEffort;
  /** The last message is the start of the answer, which the model continues. */
  continueFinalMessage?: boolean;
}

/** What a model wrote, taken apart. */
export interface ParsedResponse {
  text: string;
  reasoning?: string;
  toolCalls?: ToolCall[];
}
