// How a control token that a caller typed stays text: a marker goes inside it before the template is rendered.
// The tokenizer takes the markers out again, and does not read what held one as a control token.
import { invalidArgument } from '../errors/index.js';
import type { Data, Variables } from './messages.js';

/** Unicode's noncharacters are set aside for uses like this one. */
const MARKERS = Array.from({ length: 32 }, (_, index) => String.fromCharCode(0xfdd0 + index));
const [OPENS, CLOSES] = [1, 2];

/** How `tojson(ensure_ascii=true)` writes a marker. */
const asciiForm = (marker: string) => `\\u${marker.charCodeAt(0).toString(16)}`;
/** Replacing by a pattern is slow when there are millions of matches, so long texts are copied by code unit. */
const unitsToText = (units: Uint16Array, length: number) =>
  Buffer.from(units.buffer, 0, 2 * length).toString('utf16le');

function mapStrings(value: Data, change: (text: string) => string): Data {
  if (typeof value === 'string') return change(value);
  if (typeof value !== 'object' || value === null) return value;
  if (Array.isArray(value)) return value.map((item) => mapStrings(item, change));
  return Object.fromEntries(Object.entries(value).map(([key, field]) => [change(key), mapStrings(field, change)]));
}

function differsOnlyByMarkers(marked: string, plain: string, marker: string): boolean {
  const markerUnit = marker.charCodeAt(0);
  let matched = 0;
  for (let index = 0; index < marked.length; index++) {
    const unit = marked.charCodeAt(index);
    if (unit !== markerUnit && unit !== plain.charCodeAt(matched++)) return false;
  }
  return matched === plain.length;
}

/** Marks callers' strings against one vocabulary's control tokens. */
export class ControlMarker {
  readonly #tokens: readonly string[];
  /** For each UTF-16 code unit, whether a marker goes after it, as a token's first character, or before it. */
  readonly #edges = new Uint8Array(0x10000);

  constructor(controlTokens: readonly string[]) {
    this.#tokens = controlTokens;
    const note = (unit: number, edge: number) => {
      this.#edges[unit] = (this.#edges[unit] ?? 0) | edge;
    };
    for (const token of controlTokens) {
      const characters = Array.from(token);
      note(token.charCodeAt((characters[0]?.length ?? 1) - 1), OPENS);
      note(token.charCodeAt(token.length - (characters.at(-1)?.length ?? 1)), CLOSES);
    }
  }

  /** What `render` makes of the variables, with markers. `source` is its template. */
  render(source: string, variables: Variables, render: (variables: Variables) => string) {
    const plain = render(variables);
    const marker = MARKERS.find((candidate) => !plain.includes(candidate) && !plain.includes(asciiForm(candidate)));
    if (marker === undefined) throw invalidArgument('the messages hold every noncharacter from U+FDD0 to U+FDEF');
    const renderWith = (mark: (text: string) => string) => {
      let changed = false;
      const marked = mapStrings(variables, (text) => {
        const result = mark(text);
        changed ||= result.length > text.length;
        return result;
      });
      return changed ? render(marked as Variables).replaceAll(asciiForm(marker), marker) : plain;
    };

    const tags = Array.from(new Set(source.match(/<\/?\w+>/g)));
    const harmless = tags.filter((tag) => !this.#tokens.some((token) => token.includes(tag)));
    const text = renderWith((string) => this.#markEdges(string, marker, harmless));
    if (text === plain || differsOnlyByMarkers(text, plain, marker)) return { text, marker };

    // The template looks at those characters, so only whole control tokens can be marked without changing the prompt.
    const anyToken = this.#tokens.map((token) => token.replace(/[\\^$.*+?()[\]{}|/]/g, '\\$&')).join('|');
    const tokenStart = new RegExp(`(?=${anyToken}).`, 'gsu');
    return { text: renderWith((string) => string.replace(tokenStart, `$&${marker}`)), marker };
  }

  /**
   * Marks every character that could start or end a control token. Whole tokens would not be enough, since a template
   * can join the halves of one: from two messages, or by cutting out what lay between them.
   * The `harmless` tags that the template looks for, such as `</think>`, are left as they are.
   */
  #markEdges(text: string, marker: string, harmless: string[]): string {
    const [edges, markerUnit] = [this.#edges, marker.charCodeAt(0)];
    const units = new Uint16Array(3 * text.length);
    let [length, tagEnd] = [0, 0];
    for (let index = 0; index < text.length; index++) {
      const unit = text.charCodeAt(index);
      if (text[index] === '<') {
        for (const tag of harmless) if (text.startsWith(tag, index)) tagEnd = index + tag.length;
      }
      const edge = index < tagEnd ? 0 : (edges[unit] ?? 0);
      if (edge & CLOSES) units[length++] = markerUnit;
      units[length++] = unit;
      if (edge & OPENS) units[length++] = markerUnit;
    }
    return length === text.length ? text : unitsToText(units, length);
  }
}
