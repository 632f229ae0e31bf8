import { InvalidArgumentError } from 'commander';
import { parseExactJson } from '../conversation/exact-json.js';
import { readTextSync } from './input.js';

/** Parses a flag's value as a decimal number. Its range is checked by the call that takes it. */
export function parseNumber(text: string): number {
  if (/^[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?$/i.test(text.trim())) return Number(text);
  throw new InvalidArgumentError('It must be a number, such as 8 or 0.7.');
}

/** Parses a size such as `512MB` (powers of 1000) or `2GiB` (powers of 1024). */
export function parseBytes(text: string): number {
  const [, amount, unit = '', binary] = /^([\d.e]+) *(?:([kmgt])(i)?)?b?$/i.exec(text.trim()) ?? [];
  if (amount === undefined) throw new InvalidArgumentError('It must be a size, such as 512MB or 2GiB.');
  const power = unit ? 'kmgt'.indexOf(unit.toLowerCase()) + 1 : 0;
  return Math.round(parseNumber(amount) * (binary ? 1024 : 1000) ** power);
}

/** Parses JSON that is given in place, or else in the file that `text` names. */
export function parseJson(text: string): unknown {
  try {
    return parseExactJson(/^\s*[[{]/.test(text) ? text : readTextSync(text.replace(/^@/, '')));
  } catch (error) {
    throw new InvalidArgumentError(`It must be JSON, or a file that holds JSON: ${(error as Error).message}`);
  }
}

/** Adds `ID=BIAS`, or a JSON object of such pairs, to the earlier ones. */
export function parseLogitBias(text: string, earlier: object = {}): object {
  const [, id, bias] = /^(\d+)[=:](.+)$/.exec(text) ?? [];
  if (id === undefined || bias === undefined) return { ...earlier, ...(parseJson(text) as object) };
  return { ...earlier, [id]: /^-inf(inity)?$/i.test(bias) ? -Infinity : parseNumber(bias) };
}

/** A mode, JSON, or the name of the tool that must be called. */
export function parseToolChoice(text: string): unknown {
  if (['auto', 'none', 'required'].includes(text)) return text;
  return text.startsWith('{') ? parseJson(text) : { type: 'function', function: { name: text } };
}

/** Shells make it hard to type a line break, so `\n`, `\t` and `\\` are read as in a string. */
export function collectText(text: string, earlier: string[] = []): string[] {
  return [...earlier, text.replace(/\\[nt\\]/g, (sequence) => JSON.parse(`"${sequence}"`))];
}

/** Adds token ids, parted by commas, to the earlier ones. */
export function collectIds(text: string, earlier: number[] = []): number[] {
  const ids = text.replace(/^\s*\[(.*)\]\s*$/, '$1').split(',');
  return [...earlier, ...ids.map(parseNumber)];
}

/** Jinja that is given in place, or else in the file that `text` names. */
export function parseTemplate(text: string): string {
  try {
    return /\{[{%]/.test(text) ? text : readTextSync(text.replace(/^@/, ''));
  } catch (error) {
    throw new InvalidArgumentError(`It must be Jinja, or a file that holds Jinja: ${(error as Error).message}`);
  }
}

/** A model, or the `draft` option as JSON. */
export function parseDraft(text: string): unknown {
  return text.startsWith('{') ? parseJson(text) : { source: text };
}
