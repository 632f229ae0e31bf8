import type { Message, Tool, ToolCall } from '../chat/types.js';
import { invalidArgument } from '../errors/index.js';
import { isRecord, show } from '../errors/validate.js';
import type { StandardSchema } from '../schemas/standard.js';
import { parseExactJson } from './exact-json.js';
import type { ChatTool } from './types.js';

/** The tools of one turn: what the model is told of them, and the code behind them. */
export class Toolbox {
  /** Without `execute`. */
  readonly declarations: readonly Tool[];
  readonly #tools = new Map<string, ChatTool>();

  constructor(tools: readonly ChatTool[]) {
    this.declarations = tools.map((tool, index) => this.#declare(tool, index));
  }

  /** Whether the caller has to answer this call. One of an unknown tool gets an error, so that the model can retry. */
  isForCaller(call: ToolCall): boolean {
    const tool = this.#tools.get(call.function.name);
    return !(tool ? [tool] : [...this.#tools.values()]).some(({ execute }) => execute);
  }

  /** The message that answers a call. A failure is an answer too. */
  async run({ id, function: { name, arguments: json } }: ToolCall, signal: AbortSignal | undefined): Promise<Message> {
    let content: string;
    try {
      const tool = this.#tools.get(name);
      if (!tool) throw new Error(`there is no tool ${name}; the tools are ${[...this.#tools.keys()].join(', ')}`);
      const result = await tool.execute?.(await argumentsFor(tool, json), { toolCallId: id, signal });
      content = typeof result === 'string' ? result : (JSON.stringify(result, withBigInts) ?? 'null');
    } catch (error) {
      content = `Error: ${error instanceof Error ? error.message : show(error)}`;
    }
    return { role: 'tool', tool_call_id: id, name, content };
  }

  #declare(tool: ChatTool, index: number): Tool {
    // The model refuses what is no tool.
    if (typeof tool?.function?.name !== 'string') return tool;
    // Beside the name is as natural a place for `execute` as beside `function`.
    const { execute: inner, ...described }: Tool['function'] & Pick<ChatTool, 'execute'> = tool.function;
    const { execute = inner, ...declaration } = tool;
    if (execute != null && typeof execute !== 'function') {
      throw invalidArgument(`tools[${index}].execute must be a function, got ${show(execute)}`);
    }
    this.#tools.set(described.name, { ...tool, execute: execute?.bind(tool) });
    return { ...declaration, function: described };
  }
}

const withBigInts = (_key: string, value: unknown) => (typeof value === 'bigint' ? String(value) : value);

async function argumentsFor(tool: Tool, json: string): Promise<Record<string, unknown>> {
  let value: unknown;
  try {
    value = parseExactJson(json.trim() || '{}');
  } catch (error) {
    throw new Error(`the arguments are not valid JSON: ${(error as Error).message}`);
  }
  if (!isRecord(value)) throw new Error('the arguments must be a JSON object');
  const schema = tool.function.parameters as Partial<StandardSchema<typeof value>> | undefined;
  const checked = (await schema?.['~standard']?.validate(value)) ?? { value };
  if (!checked.issues) return checked.value;
  const keyOf = (step: unknown) => String(isRecord(step) ? step.key : step);
  const faults = checked.issues.map(
    ({ path = [], message }) => `${path.map(keyOf).join('.') || 'arguments'}: ${message}`,
  );
  throw new Error(faults.join('; '));
}
