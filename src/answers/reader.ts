/** A step of parsing, which yields whenever it needs more text. */
export type Reading<Result = void> = Generator<void, Result, void>;

/** Text that arrives in pieces, read by generators as if it were all there. */
export class Reader {
  private buffer = '';
  private position = 0;
  /** Where to go back to. Text after it is kept. */
  private marked: number | undefined;
  private ended = false;

  /** Adds text. After the `last` piece no reading yields again. */
  feed(text: string, last: boolean): void {
    if (this.marked === undefined) {
      this.buffer = this.buffer.slice(this.position);
      this.position = 0;
    }
    this.buffer += text;
    this.ended = last;
  }

  /** Remembers this place, for {@link rewind}. */
  mark(): void {
    this.marked = this.position;
  }

  /** Forgets the mark. */
  commit(): void {
    this.marked = undefined;
  }

  /** Goes back to the mark, if there is one, and forgets it. */
  rewind(): void {
    this.position = this.marked ?? this.position;
    this.commit();
  }

  /** The next code unit, or '' at the end. */
  *peek(): Reading<string> {
    while (this.position === this.buffer.length && !this.ended) yield;
    return this.buffer.charAt(this.position);
  }

  /** Like {@link peek}, and moves past it. */
  *next(): Reading<string> {
    const character = yield* this.peek();
    this.position += character.length;
    return character;
  }

  /** Moves past `literal` if it comes next. */
  *accept(literal: string): Reading<boolean> {
    for (;;) {
      const ahead = this.buffer.slice(this.position, this.position + literal.length);
      if (ahead === literal) break;
      if (this.ended || !literal.startsWith(ahead)) return false;
      yield;
    }
    this.position += literal.length;
    return true;
  }

  /** Reads characters while they match `pattern`. */
  *span(pattern: RegExp): Reading<string> {
    let text = '';
    while (pattern.test(yield* this.peek())) text += yield* this.next();
    return text;
  }

  /** Reads white space. */
  space(): Reading<string> {
    return this.span(/\s/);
  }

  /**
   * Passes text to `sink` until `marker`, and moves past that. Returns the white space before the marker, which is
   * not passed on, or undefined if the text ended first.
   */
  *until(marker: string, sink: (text: string) => void): Reading<string | undefined> {
    for (;;) {
      const space = yield* this.space();
      if (yield* this.accept(marker)) return space;
      const character = yield* this.next();
      sink(space + character);
      if (character === '') return undefined;
    }
  }

  /** Passes all the remaining text to `sink`. */
  *rest(sink: (text: string) => void): Reading {
    while ((yield* this.peek()) !== '') {
      sink(this.buffer.slice(this.position));
      this.position = this.buffer.length;
    }
  }
}
