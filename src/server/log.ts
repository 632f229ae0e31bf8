import pino from 'pino';

/** Where the server's records go. A pino logger is one. */
export interface Logger {
  /** Answers of `/health` and `/metrics`. */
  debug(fields: object, message: string): void;
  /** Every other request, and the server's start and end. */
  info(fields: object, message: string): void;
  /** Requests with a setting that had no effect, and refused origins and hosts. Default: `info`. */
  warn?(fields: object, message: string): void;
  /** Failures that are not the client's. */
  error(fields: object, message: string): void;
}

/** Lines that wait for a reader of stderr that has stopped reading. Later ones are dropped. */
const MAX_UNREAD_BYTES = 1 << 20;

const ignore = () => {};

/** Writes to stderr if it can: a reader that has left, or a full disk, is no reason to stop serving. @internal */
export function writeStderr(text: string): void {
  const { stderr } = process;
  if (!stderr.listeners('error').includes(ignore)) stderr.on('error', ignore);
  if (stderr.writableLength < MAX_UNREAD_BYTES) stderr.write(text);
}

/** A logger that never throws or rejects, whatever `logger` does. Without one, it drops every record. @internal */
export function harmless(logger: Logger | false): Required<Logger> {
  const at = (level: keyof Logger) => (fields: object, message: string) => {
    if (!logger) return;
    try {
      const result: unknown = (logger[level] ?? logger.info).call(logger, fields, message);
      if (result instanceof Promise) result.catch(ignore);
    } catch {
      // The log is the only place where its own failure could be told.
    }
  };
  return { debug: at('debug'), info: at('info'), warn: at('warn'), error: at('error') };
}

/** A logger that writes JSON lines to stderr. @internal */
export function stderrLogger(level = 'info'): Required<Logger> {
  // Node's own warnings go to stderr too, and may come before the first record.
  writeStderr('');
  return harmless(pino({ level, timestamp: pino.stdTimeFunctions.isoTime }, { write: writeStderr }));
}
