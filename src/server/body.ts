import type { output, ZodObject } from 'zod';
import { ApiError, badRequest, clientLeft } from './api-error.js';
import type { Exchange } from './exchange.js';
import { ignoredFields } from './ignored-fields.js';
import { parseJson } from './json-reader.js';
import { pace } from './pace.js';

const MAX_DISCARDED_BYTES = 64 << 20;

/**
 * Reads a JSON body and checks it. Fields that `schema` lacks are logged and dropped, because routers and SDKs add their
 * own. The Content-Type is not looked at, so that a plain `curl -d` works.
 */
export async function readBody<Schema extends ZodObject>(exchange: Exchange, schema: Schema): Promise<output<Schema>> {
  const bytes = await readBytes(exchange);
  const given = await parseJson(decode(bytes), () => exchange.pace());
  await exchange.pace();
  const result = schema.safeParse(given);
  if (result.success) {
    exchange.ignore(...ignoredFields(given as object, schema.shape));
    await exchange.pace();
    return result.data;
  }
  const [issue] = result.error.issues;
  const param = issue?.path.map((key) => (typeof key === 'number' ? `[${key}]` : `.${String(key).slice(0, 80)}`));
  const name = param?.join('').slice(1) || undefined;
  throw badRequest(`${name ?? 'the body'}: ${issue?.message}`, name);
}

async function readBytes(exchange: Exchange): Promise<Buffer> {
  const { request, signal } = exchange;
  const { maxBodyBytes } = exchange.settings;
  const tooLarge = () => new ApiError(413, 'body_too_large', `the body is over the limit of ${maxBodyBytes} bytes`);
  if (Number(request.headers.get('content-length')) > maxBodyBytes) throw tooLarge();
  const encoding = request.headers.get('content-encoding');
  if (encoding && encoding !== 'identity') {
    throw new ApiError(415, 'unsupported_encoding', 'compressed bodies are not supported');
  }
  if (!request.body) return Buffer.alloc(0);

  const reader = request.body.getReader();
  // Releasing fails a pending read. Cancelling would close the socket before the error is sent.
  signal.addEventListener('abort', () => reader.releaseLock());
  // One growing buffer, since a body may come a byte at a time.
  let bytes = Buffer.alloc(0);
  for (let size = 0; ; ) {
    const { done, value } = await reader.read().catch(() => Promise.reject(signal.reason ?? clientLeft()));
    await exchange.pace();
    if (done) return bytes.subarray(0, size);
    const grown = size + value.length;
    if (grown > maxBodyBytes) throw tooLarge();
    if (grown > bytes.length) bytes = Buffer.concat([bytes], Math.min(maxBodyBytes, Math.max(grown, 2 * size)));
    bytes.set(value, size);
    size = grown;
  }
}

/** Reads off what is left of a refused body. Left unread, it would block the next request on its connection. */
export async function discardBody({ body }: Request): Promise<void> {
  if (!body || body.locked) return;
  let size = 0;
  for await (const piece of body) {
    size += piece.length;
    if (size > MAX_DISCARDED_BYTES) return;
    await pace();
  }
}

/** UTF-8, or UTF-16 as Windows tools save it. JSON starts with an ASCII character, so a zero byte tells them apart. */
function decode(bytes: Buffer): string {
  let encoding = 'utf-8';
  if ((bytes[0] === 0xff && bytes[1] === 0xfe) || bytes[1] === 0) encoding = 'utf-16le';
  else if ((bytes[0] === 0xfe && bytes[1] === 0xff) || bytes[0] === 0) encoding = 'utf-16be';
  try {
    return new TextDecoder(encoding, { fatal: true }).decode(bytes);
  } catch {
    throw new ApiError(400, 'invalid_json', `the body is not valid ${encoding.toUpperCase()}; send it as UTF-8`);
  }
}
