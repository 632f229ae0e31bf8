import type { ZodType } from 'zod';
import { ApiError, badRequest, clientLeft } from './api-error.js';
import type { Exchange } from './exchange.js';
import { LIMITS } from './limits.js';

const MAX_DISCARDED_BYTES = 64 << 20;

/** Reads a JSON body and checks it. The Content-Type is not looked at, so that a plain `curl -d` works. */
export async function readBody<Body>(exchange: Exchange, schema: ZodType<Body>): Promise<Body> {
  const text = decode(await readBytes(exchange));
  checkNesting(text);
  const result = schema.safeParse(parse(text));
  if (result.success) return result.data;
  const [issue] = result.error.issues;
  const param = issue?.path.map((key) => (typeof key === 'number' ? `[${key}]` : `.${String(key).slice(0, 80)}`));
  const name = param?.join('').slice(1) || undefined;
  throw badRequest(`${name ?? 'the body'}: ${issue?.message}`, name);
}

async function readBytes({ request, signal, settings: { maxBodyBytes } }: Exchange): Promise<Buffer> {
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
  const pieces: Uint8Array[] = [];
  for (let size = 0; size <= maxBodyBytes; ) {
    const { done, value } = await reader.read().catch(() => Promise.reject(signal.reason ?? clientLeft()));
    if (done) return Buffer.concat(pieces);
    pieces.push(value);
    size += value.length;
  }
  throw tooLarge();
}

/** Reads off what is left of a refused body. Left unread, it would block the next request on its connection. */
export async function discardBody({ body }: Request): Promise<void> {
  if (!body || body.locked) return;
  let size = 0;
  for await (const piece of body) {
    size += piece.length;
    if (size > MAX_DISCARDED_BYTES) return;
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

/** Runs before parsing, so that nothing later can recurse too deeply or build millions of objects. */
function checkNesting(json: string): void {
  let depth = 0;
  let containers = 0;
  let inString = false;
  for (let index = 0; index < json.length; index++) {
    const character = json[index];
    if (inString) {
      if (character === '\\') index++;
      else if (character === '"') inString = false;
    } else if (character === '"') {
      inString = true;
    } else if (character === ']' || character === '}') {
      depth--;
    } else if (character === '[' || character === '{') {
      if (++depth > LIMITS.nesting) throw badRequest(`the body is nested more than ${LIMITS.nesting} levels deep`);
      if (++containers > LIMITS.containers) {
        throw badRequest(`the body has more than ${LIMITS.containers} arrays and objects`);
      }
    }
  }
}

function parse(json: string): unknown {
  try {
    return JSON.parse(json);
  } catch (error) {
    throw new ApiError(400, 'invalid_json', `the body is not valid JSON: ${(error as Error).message}`);
  }
}
