import { invalidArgument } from '../errors/index.js';
import { isRecord, show } from '../errors/validate.js';
import type { ToolCall } from './types.js';

/** Adds the pieces of calls to the calls so far. */
export function joinCalls(
  calls: ToolCall[],
  pieces: readonly { index: number; id?: string; name?: string; arguments: string }[],
): ToolCall[] {
  for (const { index, id = '', name = '', arguments: text } of pieces) {
    calls[index] ??= { id, type: 'function', function: { name, arguments: '' } };
    calls[index].function.arguments += text;
  }
  return calls;
}

/** More than a request may have tools. */
const MAX_ALLOWED = 4096;

function nameOf(tool: unknown): unknown {
  return isRecord(tool) && tool.type === 'function' && isRecord(tool.function) ? tool.function.name : undefined;
}

/** The `toolChoice` option as the core takes it. */
export function toolMode(choice: unknown = 'auto'): {
  toolMode: 'auto' | 'none' | 'required' | 'named';
  toolNames?: string[];
} {
  if (choice === 'auto' || choice === 'none' || choice === 'required') return { toolMode: choice };
  const name = nameOf(choice);
  if (typeof name === 'string') return { toolMode: 'named', toolNames: [name] };
  const allowed = isRecord(choice) && choice.type === 'allowed_tools' ? choice.allowed_tools : undefined;
  if (isRecord(allowed) && Array.isArray(allowed.tools) && allowed.tools.length <= MAX_ALLOWED) {
    const [mode, toolNames] = [allowed.mode, Array.from(allowed.tools, nameOf)];
    if ((mode === 'auto' || mode === 'required') && toolNames.every((each) => typeof each === 'string')) {
      return { toolMode: mode, toolNames };
    }
  }
  const choices = "'auto', 'none', 'required', { type: 'function', function: { name } }";
  const subset = "{ type: 'allowed_tools', allowed_tools: { mode, tools } }";
  throw invalidArgument(`toolChoice must be ${choices} or ${subset}, got ${show(choice)}`);
}
