/** Codes of a {@link ModelLoadError}. */
export type ModelLoadErrorCode = 'NOT_FOUND' | 'CORRUPT_FILE' | 'UNSUPPORTED' | 'DOWNLOAD_FAILED';
/** Codes of a {@link ConfigError}. */
export type ConfigErrorCode = 'INVALID_ARGUMENT' | 'CONTEXT_OVERFLOW';
/** Codes of a {@link GenerationError}. */
export type GenerationErrorCode = 'QUEUE_FULL' | 'DISPOSED' | 'INTERNAL';
/** Every code that a {@link TokenloomError} can carry. */
export type ErrorCode = ModelLoadErrorCode | ConfigErrorCode | GenerationErrorCode | 'OUT_OF_MEMORY';

/** The base of every error that tokenloom throws. */
export class TokenloomError<Code extends ErrorCode = ErrorCode> extends Error {
  override name = 'TokenloomError';
  /** The kind of failure, for programs to branch on. */
  readonly code: Code;

  constructor(code: Code, message: string, options?: ErrorOptions) {
    super(message, options);
    this.code = code;
  }
}

/** A model or another file could not be found, fetched or read. */
export class ModelLoadError extends TokenloomError<ModelLoadErrorCode> {
  override name = 'ModelLoadError';
}

/** An argument is wrong, or a prompt does not fit in the context. */
export class ConfigError extends TokenloomError<ConfigErrorCode> {
  override name = 'ConfigError';
}

/** A valid request could not be served. */
export class GenerationError extends TokenloomError<GenerationErrorCode> {
  override name = 'GenerationError';
}

/** The work does not fit in memory. */
export class OutOfMemoryError extends TokenloomError<'OUT_OF_MEMORY'> {
  override name = 'OutOfMemoryError';
}

/** The error of the class that `code` belongs to. @internal */
export function errorFor(code: string, message: string): TokenloomError {
  switch (code) {
    case 'NOT_FOUND':
    case 'CORRUPT_FILE':
    case 'UNSUPPORTED':
    case 'DOWNLOAD_FAILED':
      return new ModelLoadError(code, message);
    case 'INVALID_ARGUMENT':
    case 'CONTEXT_OVERFLOW':
      return new ConfigError(code, message);
    case 'QUEUE_FULL':
    case 'DISPOSED':
      return new GenerationError(code, message);
    case 'OUT_OF_MEMORY':
      return new OutOfMemoryError(code, message);
    default:
      return new GenerationError('INTERNAL', message);
  }
}

/** The error for a wrong argument. @internal */
export function invalidArgument(message: string): ConfigError {
  return new ConfigError('INVALID_ARGUMENT', message);
}
