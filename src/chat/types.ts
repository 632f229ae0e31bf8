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
  /** What the assistant thought before it answered, for templates that show it. */
  reasoning_content?: string | null;
}

/** A function that the model may call, in OpenAI's shape. */
export interface Tool {
  type: 'function';
  /** `parameters` is the JSON Schema of the arguments. */
  function: { name: string; description?: string; parameters?: object; strict?: boolean | null };
}

/** Whether the model may, must or must not call a tool, or which one it must call. */
export type ToolChoice = 'auto' | 'none' | 'required' | { type: 'function'; function: { name: string } };

/** How a conversation becomes a prompt. */
export interface ChatOptions {
  /** The tools to describe to the model. */
  tools?: readonly Tool[];
  /** Jinja source to use in place of the model's template, or the name of one of the model's templates. */
  template?: string;
  /** Further variables for the template, such as `enable_thinking`. */
  templateArgs?: Record<string, unknown>;
}
