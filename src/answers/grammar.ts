import type { Tool } from '../chat/types.js';
import { isRecord } from '../errors/validate.js';
import type { Schema } from '../schemas/limits.js';
import { enforceableSchema, JSON_STYLE } from '../schemas/schema.js';
import { ARGUMENTS_MARKER, type CallFormat, HERMES, LLAMA, MISTRAL, THINK_CLOSE, THINK_OPEN } from './formats.js';

/** A grammar for the core to compile. */
export interface Grammar {
  kind: 'jsonSchema' | 'regex' | 'lark';
  source: string;
}

/** Whether the prompt has opened the reasoning, the model may open it, or there is none. */
export type Thinking = 'open' | 'optional' | 'none';

/** What an answer may be. With neither `schema` nor `regex`, an answer that calls nothing is free text. */
export interface AnswerShape {
  schema?: Schema & { $defs: Schema };
  regex?: string;
  calls?: { tools: readonly Tool[]; format: CallFormat; required: boolean; single: boolean };
  thinking: Thinking;
  /** The id of a marker that is a control token, which no text can spell. */
  controlId(marker: string): number | undefined;
}

const quote = JSON.stringify;
const NO_PARAMETERS = { additionalProperties: false };

function styled(schema: Schema): string {
  return JSON.stringify({ ...schema, ...JSON_STYLE });
}

function argumentsSchema({ function: { name, parameters } }: Tool, index: number) {
  const isEmpty = !isRecord(parameters) || Object.keys(parameters).length === 0;
  const schema = enforceableSchema(`the parameters of ${name}`, isEmpty ? NO_PARAMETERS : parameters, `t${index}-`);
  return { ...schema, type: 'object' };
}

/** Bare calls and JSON answers begin alike, so the lexer has to see them as one schema. */
function callsOrJson(tools: readonly Tool[], { $defs, ...answer }: Schema & { $defs: Schema }): Schema {
  const definitions = { ...$defs };
  const calls = tools.map((tool, index) => {
    const { $defs, ...parameters } = argumentsSchema(tool, index);
    Object.assign(definitions, $defs);
    const properties = { name: { const: tool.function.name }, parameters };
    return { type: 'object', properties, required: Object.keys(properties), additionalProperties: false };
  });
  return { anyOf: [answer, ...calls], $defs: definitions };
}

/** Writes a Lark grammar: the reasoning, and then the answer or the calls. */
class LarkWriter {
  private readonly rules = ['ANY: /(?s:.*)/'];

  constructor(private readonly shape: AnswerShape) {}

  write(): string {
    const start = `start: ${this.reasoning()} (${this.answer()})`;
    return [start, ...this.rules].join('\n');
  }

  private marker(text: string): string {
    const id = this.shape.controlId(text);
    return id === undefined ? quote(text) : `<[${id}]>`;
  }

  /** Text that matches `terminal`, up to and including the first `marker`. */
  private through(rule: string, terminal: string, marker: string): string {
    const isText = this.shape.controlId(marker) === undefined;
    this.rules.push(`${rule}${isText ? '[lazy]' : ''}: ${terminal} ${this.marker(marker)}`);
    return rule;
  }

  private reasoning(): string {
    const { thinking, regex } = this.shape;
    if (thinking === 'none') return '';
    // The parser drops two line breaks here, and must not take them from a regex's match.
    const gap = regex === undefined ? String.raw`/\n\n?/?` : quote('\n\n');
    const rest = `${this.through('thought', 'ANY', THINK_CLOSE)} ${gap}`;
    return thinking === 'open' ? rest : `(${this.marker(THINK_OPEN)} ${rest})?`;
  }

  private answer(): string {
    const { schema, regex, calls } = this.shape;
    const content = schema ? `%json ${styled(schema)}` : regex === undefined ? undefined : `/${regex || '(?:)'}/`;
    if (!calls) return content ?? 'ANY';
    const { open } = calls.format;
    if (schema && open === undefined && !calls.required) return `%json ${styled(callsOrJson(calls.tools, schema))}`;

    const opening = open === undefined ? '' : this.marker(open);
    const rest = this.callsAfterOpening(calls);
    if (calls.required) return `${opening} ${rest}`;
    if (content) return `${content} | ${opening} ${rest}`;
    const notText = [quote(THINK_OPEN), ...(open === undefined ? [String.raw`/\s*\{/`] : [])];
    this.rules.push(`TEXT: ANY & ~((${notText.join(' | ')}) ANY)`);
    return `TEXT | ${open === undefined ? '' : this.through('preamble', 'TEXT', open)} ${rest}`;
  }

  private callsAfterOpening({ tools, format, single }: NonNullable<AnswerShape['calls']>): string {
    const choices = tools.map((tool, index) => {
      const { name } = tool.function;
      const json = `%json ${styled(argumentsSchema(tool, index))}`;
      if (format.nameFirst) return `${quote(name)} ${this.marker(ARGUMENTS_MARKER)} ${json}`;
      return `${quote(`{"name": ${quote(name)}, "${format === LLAMA ? 'parameters' : 'arguments'}": `)} ${json}`;
    });
    this.rules.push(`call: ${choices.join('\n  | ')}`);
    const repeated = (call: string, between: string) => (single ? call : `${call} (${between} ${call})*`);
    if (format === HERMES) {
      return repeated(`"\\n" call "}\\n" ${this.marker(HERMES.close)}`, `"\\n" ${this.marker(HERMES.open)}`);
    }
    if (format === MISTRAL) return `/ ?\\[/ ${repeated('call /(, "id": "[A-Za-z0-9]{9}")?\\}/', '", "')} "]"`;
    return format === LLAMA ? 'call "}"' : repeated('call', this.marker(MISTRAL.open));
  }
}

/** The grammar of the answers that have this shape. */
export function grammarFor(shape: AnswerShape): Grammar {
  if (!shape.calls && shape.thinking === 'none') {
    if (shape.schema) return { kind: 'jsonSchema', source: styled(shape.schema) };
    if (shape.regex) return { kind: 'regex', source: shape.regex };
  }
  return { kind: 'lark', source: new LarkWriter(shape).write() };
}
