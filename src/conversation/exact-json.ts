const STRING_OR_NUMBER = /"[^"\\]*(?:\\.[^"\\]*)*"|-?\d[\d.eE+-]*/g;

/** `JSON.parse`, but an integer that a double would round becomes a `bigint`: it is likely to be an id. */
export function parseExactJson(json: string): unknown {
  const value: unknown = JSON.parse(json);
  if (!/\d{16}/.test(json)) return value;
  // Node 20's reviver does not see a number's text, so these pass through as strings that the JSON cannot hold.
  const mark = crypto.randomUUID();
  const marked = json.replace(STRING_OR_NUMBER, (literal) =>
    /^-?\d+$/.test(literal) && !Number.isSafeInteger(Number(literal)) ? `"${mark}${literal}"` : literal,
  );
  return JSON.parse(marked, (_key, each: unknown) =>
    typeof each === 'string' && each.startsWith(mark) ? BigInt(each.slice(mark.length)) : each,
  );
}
