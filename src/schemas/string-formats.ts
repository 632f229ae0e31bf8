const LEAP_YEAR = '(?:[0-9]{2}(?:0[48]|[2468][048]|[13579][26])|(?:[02468][048]|[13579][26])00)';
const DAY = '(?:(?:0[1-9]|1[0-2])-(?:0[1-9]|1[0-9]|2[0-8])|(?:0[13-9]|1[0-2])-(?:29|30)|(?:0[13578]|1[02])-31)';
const DATE = `(?:[0-9]{4}-${DAY}|${LEAP_YEAR}-02-29)`;
const CLOCK = '(?:[01][0-9]|2[0-3]):[0-5][0-9]';
const TIME = `${CLOCK}:[0-5][0-9](?:\\.[0-9]{1,9})?(?:Z|[+-]${CLOCK})`;
const LABEL = '[A-Za-z0-9](?:[A-Za-z0-9-]{0,38}[A-Za-z0-9])?';
const HOST = `(?:${LABEL}\\.){0,5}${LABEL}`;
const WORD = "[A-Za-z0-9!#$%&'*+=?^_`{|}~-]+";
const SEGMENT = "(?:[A-Za-z0-9._~!$&'()*+,;=:@-]|%[0-9A-Fa-f]{2})";
const AFTER_SCHEME = `(?://${HOST}(?::[0-9]{1,4})?|${SEGMENT}+)(?:/${SEGMENT}*)*`;
const QUERY = `(?:${SEGMENT}|[/?])*`;

/**
 * Patterns for the formats where llguidance admits what validators refuse, such as 29 February of any year, a leap
 * second at noon, or an address whose domain has no dot.
 */
export const FORMAT_PATTERNS: ReadonlyMap<unknown, string> = new Map([
  ['date', `^${DATE}$`],
  ['time', `^${TIME}$`],
  ['date-time', `^${DATE}T${TIME}$`],
  ['hostname', `^${HOST}$`],
  ['email', `^${WORD}(?:\\.${WORD})*@(?:${LABEL}\\.){1,5}${LABEL}$`],
  ['uri', `^[a-z][a-z0-9+.-]*:${AFTER_SCHEME}(?:\\?${QUERY})?(?:#${QUERY})?$`],
]);

/** The formats that llguidance enforces as they are. */
export const NATIVE_FORMATS: readonly unknown[] = ['duration', 'ipv4', 'ipv6', 'uuid'];

/** The lookaheads of zod's pattern for addresses. The `email` format implies them. */
export const EMAIL_LOOKAHEADS = String.raw`(?!\.)(?!.*\.\.)`;
