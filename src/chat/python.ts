// Python's way of writing and comparing values. Templates were written against it, and models trained on its output.

/** A value of the Jinja interpreter. */
export type Value =
  | { type: 'StringValue'; value: string }
  | { type: 'IntegerValue' | 'FloatValue'; value: number }
  | { type: 'BooleanValue'; value: boolean }
  | { type: 'ArrayValue' | 'TupleValue'; value: Value[] }
  | { type: 'ObjectValue' | 'NamespaceValue'; value: Map<string, Value> }
  | { type: 'NullValue' | 'UndefinedValue' | 'FunctionValue'; value: undefined };

const hex = (code: number, digits: number) => code.toString(16).padStart(digits, '0');

function floatText(number: number): string {
  const [digits, exponent] = number.toExponential().split('e');
  const power = Number(exponent);
  if (power < -4 || power >= 16) return `${digits}e${power < 0 ? '-' : '+'}${String(Math.abs(power)).padStart(2, '0')}`;
  return Number.isInteger(number) ? number.toFixed(1) : String(number);
}

function quoted(text: string): string {
  const quote = text.includes("'") && !text.includes('"') ? '"' : "'";
  const named: Record<string, string> = { '\n': '\\n', '\r': '\\r', '\t': '\\t', '\\': '\\\\', [quote]: `\\${quote}` };
  // Unassigned code points stay as they are, unlike in Python, so that markers survive.
  const escaped = text.replace(/['"\\]|(?! )[\p{Cc}\p{Cf}\p{Cs}\p{Co}\p{Z}]/gu, (character) => {
    const code = character.codePointAt(0) ?? 0;
    const numeric = code < 0x100 ? `\\x${hex(code, 2)}` : code < 0x10000 ? `\\u${hex(code, 4)}` : `\\U${hex(code, 8)}`;
    return named[character] ?? (`'"`.includes(character) ? character : numeric);
  });
  return quote + escaped + quote;
}

function repr(value: Value): string {
  return value.type === 'StringValue' ? quoted(value.value) : str(value);
}

/** `str(value)`. An undefined value gives no text, as in Jinja. */
export function str(value: Value): string {
  switch (value.type) {
    case 'StringValue':
    case 'IntegerValue':
      return String(value.value);
    case 'FloatValue':
      return floatText(value.value);
    case 'BooleanValue':
      return value.value ? 'True' : 'False';
    case 'NullValue':
      return 'None';
    case 'ArrayValue':
      return `[${value.value.map(repr).join(', ')}]`;
    case 'TupleValue':
      return `(${value.value.map(repr).join(', ')}${value.value.length === 1 ? ',' : ''})`;
    case 'ObjectValue':
    case 'NamespaceValue':
      return `{${Array.from(value.value, ([key, field]) => `${quoted(key)}: ${repr(field)}`).join(', ')}}`;
    default:
      return '';
  }
}

/** The keyword arguments of `json.dumps`. */
export interface JsonStyle {
  ensureAscii: boolean;
  sortKeys: boolean;
  indent: string | undefined;
  separators: string[] | undefined;
}

/** `json.dumps(value, ...)`. */
export function dumps(root: Value, { ensureAscii, sortKeys, indent, separators }: JsonStyle): string {
  const [comma, colon] = separators ?? [indent === undefined ? ', ' : ',', ': '];
  const string = (text: string) => {
    const json = JSON.stringify(text);
    return ensureAscii ? json.replace(/[\x7f-\uffff]/g, (unit) => `\\u${hex(unit.charCodeAt(0), 4)}`) : json;
  };
  const write = (value: Value, depth: number): string => {
    const line = (level: number) => (indent === undefined ? '' : `\n${indent.repeat(level)}`);
    const list = (items: string[]) =>
      items.length === 0 ? '' : line(depth + 1) + items.join(comma + line(depth + 1)) + line(depth);
    switch (value.type) {
      case 'StringValue':
        return string(value.value);
      case 'ArrayValue':
      case 'TupleValue':
        return `[${list(value.value.map((item) => write(item, depth + 1)))}]`;
      case 'ObjectValue':
      case 'NamespaceValue': {
        const fields = Array.from(value.value);
        if (sortKeys) fields.sort(([a], [b]) => (a < b ? -1 : 1));
        return `{${list(fields.map(([key, field]) => string(key) + colon + write(field, depth + 1)))}}`;
      }
      case 'FloatValue':
        return floatText(value.value);
      default:
        return String(value.value ?? null);
    }
  };
  return write(root, 0);
}

/** `a == b`: by content, and never between a string and a number. */
export function equals(a: Value, b: Value): boolean {
  const [left, right] = [a.value, b.value];
  if (Array.isArray(left) && Array.isArray(right)) {
    return left.length === right.length && left.every((item, index) => equals(item, right[index] as Value));
  }
  if (left instanceof Map && right instanceof Map) {
    const isShared = ([key, field]: [string, Value]) => right.has(key) && equals(field, right.get(key) as Value);
    return left.size === right.size && Array.from(left).every(isShared);
  }
  if (typeof left === 'boolean' || typeof right === 'boolean') {
    return (
      typeof left !== 'string' &&
      typeof right !== 'string' &&
      Number(left ?? Number.NaN) === Number(right ?? Number.NaN)
    );
  }
  return left === right && (typeof left === 'number' || a.type === b.type);
}

/** What Python's `strip` takes off by default. JavaScript's `trim` differs: it takes U+FEFF, and leaves U+0085. */
const WHITESPACE =
  ' \t\n\v\f\r\x1c\x1d\x1e\x1f\x85\xa0\u1680\u2000\u2001\u2002\u2003\u2004\u2005\u2006\u2007\u2008\u2009\u200a' +
  '\u2028\u2029\u202f\u205f\u3000';

/** `text.strip(characters)`, or its one-sided forms. */
export function strip(text: string, method: string, characters = WHITESPACE): string {
  const stripped = new Set(characters);
  const widthIfStripped = (one: string, pair: string) => (stripped.has(one) ? 1 : stripped.has(pair) ? 2 : 0);
  let [start, end] = [0, text.length];
  for (let width = method === 'rstrip' ? 0 : 1; width > 0 && start < end; start += width) {
    width = widthIfStripped(text.charAt(start), text.slice(start, start + 2));
  }
  for (let width = method === 'lstrip' ? 0 : 1; width > 0 && start < end; end -= width) {
    width = widthIfStripped(text.charAt(end - 1), text.slice(end - 2, end));
  }
  return text.slice(start, end);
}

const MONTHS = 'January February March April May June July August September October November December'.split(' ');
const DAYS = 'Sunday Monday Tuesday Wednesday Thursday Friday Saturday'.split(' ');
const SHORTHANDS: Record<string, string> = {
  c: '%a %b %e %T %Y',
  D: '%m/%d/%y',
  F: '%Y-%m-%d',
  R: '%H:%M',
  T: '%H:%M:%S',
  x: '%D',
  X: '%T',
};

/** `date.strftime(format)` for a local time without a zone, in the C locale. */
export function strftime(date: Date, format: string): string {
  const [year, month, day, hour] = [date.getFullYear(), date.getMonth(), date.getDate(), date.getHours()];
  const numbers: Record<string, [value: number, width: number, padding?: string]> = {
    Y: [year, 4],
    y: [year % 100, 2],
    m: [month + 1, 2],
    d: [day, 2],
    e: [day, 2, ' '],
    j: [(Date.UTC(year, month, day) - Date.UTC(year, 0, 0)) / 86_400_000, 3],
    w: [date.getDay(), 1],
    H: [hour, 2],
    I: [hour % 12 || 12, 2],
    M: [date.getMinutes(), 2],
    S: [date.getSeconds(), 2],
    f: [date.getMilliseconds() * 1000, 6],
  };
  const [B, A] = [MONTHS[month] ?? '', DAYS[date.getDay()] ?? ''];
  const p = hour < 12 ? 'AM' : 'PM';
  const words: Record<string, string> = { B, b: B.slice(0, 3), A, a: A.slice(0, 3), p, z: '', Z: '', '%': '%' };
  return format.replace(/%(-?)(.)/g, (directive, unpadded: string, code: string) => {
    const [shorthand, number] = [SHORTHANDS[code], numbers[code]];
    if (shorthand) return strftime(date, shorthand);
    return number ? String(number[0]).padStart(unpadded ? 0 : number[1], number[2] ?? '0') : (words[code] ?? directive);
  });
}
