import type {
  LanguageModelV3CallOptions,
  LanguageModelV3FilePart,
  LanguageModelV3Message,
  LanguageModelV3ToolResultOutput,
  SharedV3Warning,
} from '@ai-sdk/provider';
import { nearestEffort } from '../chat/effort.js';
import type { Message, Tool } from '../chat/types.js';
import { invalidArgument } from '../errors/index.js';
import type { GenerationConfig } from '../generation/types.js';

function fileText({ data, mediaType }: LanguageModelV3FilePart): string {
  if (!mediaType.startsWith('text/') || !(typeof data === 'string' || data instanceof Uint8Array)) {
    throw invalidArgument(`tokenloom's models read text only, and the prompt has a file of type ${mediaType}`);
  }
  return new TextDecoder().decode(typeof data === 'string' ? Buffer.from(data, 'base64') : data);
}

function resultText(output: LanguageModelV3ToolResultOutput): string {
  switch (output.type) {
    case 'text':
    case 'error-text':
      return output.value;
    case 'json':
    case 'error-json':
      return JSON.stringify(output.value);
    case 'execution-denied':
      return output.reason ?? 'The user did not allow this call.';
    case 'content':
      return output.value
        .map((part) => {
          if (part.type === 'text') return part.text;
          throw invalidArgument(
            `tokenloom's models read text only, and a tool's result has a part of type ${part.type}`,
          );
        })
        .join('\n');
  }
}

/** The SDK's message as OpenAI's, where each result of a tool is a message of its own. */
export function toMessages(message: LanguageModelV3Message): Message[] {
  if (message.role === 'system') return [{ role: 'system', content: message.content }];
  const parts = [...message.content];
  const results = parts
    .filter((part) => part.type === 'tool-result')
    .map(({ toolCallId, toolName, output }): Message => {
      return { role: 'tool', tool_call_id: toolCallId, name: toolName, content: resultText(output) };
    });
  if (message.role === 'tool') return results;

  const texts = parts.flatMap((part) =>
    part.type === 'text' ? part.text : part.type === 'file' ? fileText(part) : [],
  );
  const turn: Message = { role: message.role, content: texts.join(message.role === 'user' ? '\n' : '') };
  const thoughts = parts.filter((part) => part.type === 'reasoning');
  if (thoughts.length > 0) turn.reasoning_content = thoughts.map((part) => part.text).join('');
  const calls = parts.filter((part) => part.type === 'tool-call');
  if (calls.length > 0) {
    turn.tool_calls = calls.map(({ toolCallId, toolName, input }) => ({
      id: toolCallId,
      type: 'function',
      // The input of a call that the SDK could not parse is its raw text, and templates need an object.
      function: { name: toolName, arguments: JSON.stringify(typeof input === 'object' ? (input ?? {}) : {}) },
    }));
  }
  return [turn, ...results];
}

/** The settings of one call. `providerOptions.tokenloom` adds those that the SDK has no name for. */
export function toConfig(call: LanguageModelV3CallOptions): { config: GenerationConfig; warnings: SharedV3Warning[] } {
  const { temperature, topK, topP, presencePenalty, frequencyPenalty, seed, responseFormat, toolChoice } = call;
  // Version 7 of the SDK passes this setting on to providers of the version before.
  const { reasoning = 'provider-default' } = call as { reasoning?: string };
  const warnings: SharedV3Warning[] = [];
  const tools: Tool[] = [];
  for (const tool of call.tools ?? []) {
    if (tool.type === 'function') {
      const { name, description, inputSchema: parameters, strict } = tool;
      tools.push({ type: 'function', function: withoutUndefined({ name, description, parameters, strict }) });
      if (tool.inputExamples?.length) warnings.push({ type: 'unsupported', feature: `the inputExamples of ${name}` });
    } else {
      warnings.push({ type: 'unsupported', feature: `the provider-defined tool ${tool.id}` });
    }
  }
  const config: GenerationConfig = {
    ...{ temperature, topK, topP, presencePenalty, frequencyPenalty, seed },
    maxNewTokens: call.maxOutputTokens,
    stop: call.stopSequences,
    reasoningEffort: reasoning === 'provider-default' ? undefined : nearestEffort(reasoning),
    jsonSchema: responseFormat?.type === 'json' ? (responseFormat.schema ?? { type: 'object' }) : undefined,
    ...call.providerOptions?.tokenloom,
    signal: call.abortSignal,
  };
  if (tools.length > 0) {
    config.tools = tools;
    config.toolChoice =
      toolChoice?.type === 'tool' ? { type: 'function', function: { name: toolChoice.toolName } } : toolChoice?.type;
  }
  return { config: withoutUndefined(config), warnings };
}

function withoutUndefined<Fields extends object>(fields: Fields): Fields {
  return Object.fromEntries(Object.entries(fields).filter(([, value]) => value !== undefined)) as Fields;
}
