import { ARGUMENTS_MARKER, CALL_ID_MARKER, type CallFormat } from './formats.js';
import type { Reader, Reading } from './reader.js';

/** Where calls go as they are read. */
export interface CallSink {
  /** Starts a call. */
  begin(name: string): void;
  /** Adds to the arguments of the last call. */
  extend(text: string): void;
}

const NAME_CHARACTER = /[^\s[{]/;
const ARGUMENT_KEYS: readonly unknown[] = ['arguments', 'parameters'];

function parseString(json: string): string | undefined {
  try {
    return json.startsWith('"') ? JSON.parse(json) : undefined;
  } catch {
    return undefined;
  }
}

/**
 * Reads tool calls. A call begins once its name is known and its arguments start. Until then the reader's mark
 * stands, so that the caller can go back and take what was read as text.
 */
export class CallReader {
  private begun = 0;

  constructor(
    private readonly reader: Reader,
    private readonly format: CallFormat,
    private readonly names: ReadonlySet<string>,
    private readonly sink: CallSink,
  ) {}

  /** Reads what follows the format's opening marker, and returns whether it held a call. */
  *read(): Reading<boolean> {
    const { reader, format } = this;
    const before = this.begun;
    yield* reader.space();
    const isList = format.open !== undefined && (yield* reader.accept('['));
    yield* reader.space();
    if ((yield* reader.peek()) !== '{' && format.nameFirst) yield* this.namedCall();
    while (yield* this.objectCall()) {
      reader.mark();
      yield* reader.span(/[\s,;]/);
    }
    if (this.begun === before) return false;
    if (isList && (yield* reader.accept(']'))) reader.mark();
    yield* reader.space();
    if (format.close !== undefined && (yield* reader.accept(format.close))) reader.commit();
    reader.rewind();
    return true;
  }

  private begin(name: string): void {
    this.reader.commit();
    this.begun += 1;
    this.sink.begin(name);
  }

  private *namedCall(): Reading {
    const { reader } = this;
    const name = yield* reader.span(NAME_CHARACTER);
    if (yield* reader.accept(CALL_ID_MARKER)) yield* reader.span(NAME_CHARACTER);
    yield* reader.accept(ARGUMENTS_MARKER);
    yield* reader.space();
    if (name === '' || (yield* reader.peek()) !== '{') return;
    this.begin(name);
    yield* this.value(this.sink.extend);
    reader.mark();
  }

  /** Reads `{"name": ..., "arguments": ...}`, with its keys in any order, and returns whether it was a call. */
  private *objectCall(): Reading<boolean> {
    const { reader } = this;
    if (!(yield* reader.accept('{'))) return false;
    // Where no marker announces a call, JSON that names no tool or has other keys is an ordinary answer.
    const isBare = this.format.open === undefined;
    let name: string | undefined;
    let early: string | undefined;
    let streamed = false;
    do {
      const key = parseString(yield* this.wholeValue());
      yield* reader.space();
      if (key === undefined || !(yield* reader.accept(':'))) break;
      yield* reader.space();
      if (streamed) {
        yield* this.wholeValue();
      } else if (key === 'name') {
        name = parseString(yield* this.wholeValue());
        if (!name || (isBare && !this.names.has(name))) return false;
      } else if (!ARGUMENT_KEYS.includes(key)) {
        if (isBare && key !== 'type') return false;
        yield* this.wholeValue();
      } else if (name !== undefined && (yield* reader.peek()) === '{') {
        this.begin(name);
        streamed = true;
        yield* this.value(this.sink.extend);
      } else {
        early = yield* this.wholeValue();
      }
      yield* reader.space();
    } while (yield* reader.accept(','));

    const isClosed = yield* reader.accept('}');
    if (streamed) return true;
    if (!isClosed || name === undefined || (isBare && early === undefined)) return false;
    this.begin(name);
    // Some models write the arguments as a string of JSON, and some leave them out.
    this.sink.extend(early === undefined || early === 'null' ? '{}' : (parseString(early) ?? early));
    return true;
  }

  private *wholeValue(): Reading<string> {
    let json = '';
    yield* this.reader.space();
    yield* this.value((text) => {
      json += text;
    });
    return json;
  }

  /** Passes on the text of one JSON value. Only its brackets and quotes are checked. */
  private *value(sink: (text: string) => void): Reading {
    const { reader } = this;
    if (!/["[{]/.test(yield* reader.peek())) return sink(yield* reader.span(/[\w.+-]/));
    let depth = 0;
    let inString = false;
    do {
      const character = yield* reader.peek();
      // The closing tag ends a value whose brackets the model left open.
      if (character === '' || (character === '<' && !inString)) return;
      sink(yield* reader.next());
      if (character === '"') inString = !inString;
      else if (inString && character === '\\') sink(yield* reader.next());
      else if (!inString) depth += Number('[{'.includes(character)) - Number(']}'.includes(character));
    } while (inString || depth > 0);
  }
}
