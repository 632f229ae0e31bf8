import { awaitNative } from '../addon/index.js';
import { GenerationError } from '../errors/index.js';
import { onAbort } from './abort.js';

/** The vectors of some texts, and the number of tokens that the model read. */
export interface Embeddings {
  vectors: Float32Array[];
  tokens: number;
}

/** The part of the addon's encoder that the queue drives. */
export interface BatchEncoder {
  /** Resolves to the vectors one after another and each text's token count, or to null if cancelled. */
  embed(texts: string[]): Promise<{ values: Float32Array; tokens: Uint32Array } | null>;
  /** Stops the running call between two layers. */
  cancel(): void;
}

interface Request extends Embeddings {
  texts: readonly string[];
  /** How many of the texts have gone into a batch. */
  taken: number;
  resolve(): void;
  reject(reason: unknown): void;
}

/** A batch bounds what is copied to the addon, and how long a new request waits. */
const BATCH_TEXTS = 128;
const BATCH_CHARACTERS = 16_384;
/** The tokenizer reads no further than this. */
const MAX_TEXT_LENGTH = 8 * 2 ** 20;

/** Runs one batch at a time, and fills each from all open requests in turn, so that a large one starves no other. */
export class EmbeddingQueue {
  /** Tokens read since the model was loaded. */
  tokens = 0;
  /** Requests that have not settled, the one whose turn it is first. */
  private readonly open = new Set<Request>();
  private batch: Request[] = [];
  private draining: Promise<void> | undefined;

  constructor(private readonly encoder: BatchEncoder) {}

  /** Open requests that have started, and those that have not. */
  counts(): { running: number; waiting: number } {
    const running = [...this.open].filter((request) => request.taken > 0).length;
    return { running, waiting: this.open.size - running };
  }

  /** The number of open requests. */
  get size(): number {
    return this.open.size;
  }

  /** Queues at least one text. */
  add(texts: readonly string[], signal?: AbortSignal): Promise<Embeddings> {
    return new Promise((resolve, reject) => {
      const stopWatching = onAbort(signal, () => request.reject(signal?.reason));
      const close = () => {
        stopWatching();
        this.open.delete(request);
      };
      const request: Request = {
        texts,
        taken: 0,
        vectors: [],
        tokens: 0,
        resolve: () => {
          close();
          resolve({ vectors: request.vectors, tokens: request.tokens });
        },
        reject: (reason) => {
          close();
          if (this.batch.length > 0 && !this.batch.some((each) => this.open.has(each))) this.encoder.cancel();
          reject(reason);
        },
      };
      this.open.add(request);
      // Starting a moment later lets calls that are made together share the first batch.
      this.draining ??= Promise.resolve().then(() => this.drain());
    });
  }

  /** Fails the open requests, and resolves when the encoder is idle. */
  async close(): Promise<void> {
    for (const request of this.open) request.reject(new GenerationError('DISPOSED', 'the model was disposed'));
    await this.draining;
  }

  private async drain(): Promise<void> {
    while (this.open.size > 0) {
      const texts = this.fillBatch();
      try {
        const result = await awaitNative(() => this.encoder.embed(texts));
        if (result) this.deliver(result.values, result.tokens);
      } catch (error) {
        for (const request of this.batch.splice(0)) request.reject(error);
      }
      this.batch = [];
    }
    this.draining = undefined;
  }

  private fillBatch(): string[] {
    const texts: string[] = [];
    let characters = 0;
    // A request that gives a text goes to the back of the set, where this loop meets it again.
    for (const request of this.open) {
      const text = request.texts[request.taken];
      if (text === undefined) continue;
      request.taken += 1;
      this.open.delete(request);
      this.open.add(request);
      this.batch.push(request);
      texts.push(text.slice(0, MAX_TEXT_LENGTH));
      characters += text.length;
      if (texts.length === BATCH_TEXTS || characters >= BATCH_CHARACTERS) break;
    }
    return texts;
  }

  private deliver(values: Float32Array, tokens: Uint32Array): void {
    const width = values.length / tokens.length;
    for (const [index, request] of this.batch.entries()) {
      // A copy, so that a vector's `buffer` holds that vector alone.
      request.vectors.push(values.slice(index * width, (index + 1) * width));
      request.tokens += tokens[index] ?? 0;
      this.tokens += tokens[index] ?? 0;
      if (request.vectors.length === request.texts.length) request.resolve();
    }
  }
}
