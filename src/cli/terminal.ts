import type { LoadProgress } from '../load/types.js';

const REDRAW_MS = 80;
const BAR_CELLS = 24;

/** A size for people, in powers of 1000. */
export function formatBytes(bytes: number): string {
  const power = Math.min(Math.floor(Math.log10(Math.max(bytes, 1) * 1.0005) / 3), 4);
  return power === 0 ? `${bytes} B` : `${(bytes / 1000 ** power).toPrecision(3)} ${'kMGT'[power - 1]}B`;
}

/** `text` without the control characters through which a model or a file could drive a terminal. */
export function printable(text: string): string {
  return text.replace(/(?![\n\t])\p{Cc}/gu, '');
}

/** A name with the characters spelled out that could drive a terminal, forge a line or turn the text around. */
export function printableName(name: string): string {
  return name.replace(/[\p{Cc}\p{Bidi_Control}\u2028\u2029]/gu, escaped);
}

const escaped = (character: string) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`;

/** Writes a value to stdout as a line of JSON. `JSON.stringify` alone would let the controls above ASCII through. */
export function printJson(value: unknown): void {
  process.stdout.write(`${JSON.stringify(value).replace(/\p{Cc}/gu, escaped)}\n`);
}

/** Writes a remark to stderr: dimmed on a terminal, unless NO_COLOR is set. */
export function remark(text: string): void {
  const dims = process.stderr.isTTY && process.stderr.hasColors();
  process.stderr.write(dims ? `\x1b[2m${printable(text)}\x1b[22m` : printable(text));
}

/** Rows of cells as lines, with the columns aligned. */
export function formatTable(cells: readonly (readonly string[])[]): string {
  const rows = cells.map((row) => row.map(printableName));
  const widthOf = (column: number) => rows.reduce((width, row) => Math.max(width, row[column]?.length ?? 0), 0);
  const widths = Array.from({ length: Math.max(...rows.map((row) => row.length)) }, (_, column) => widthOf(column));
  const line = (row: readonly string[]) => row.map((cell, column) => cell.padEnd(widths[column] ?? 0)).join('  ');
  return rows.map((row) => `${line(row).trimEnd()}\n`).join('');
}

/** Progress on stderr: a bar on a terminal, and a line for each download anywhere else. */
class ProgressDisplay {
  /** The files that are under way. */
  readonly #files = new Map<string, LoadProgress & { since: number; loadedThen: number }>();
  #drawnAt = -Infinity;

  update(progress: LoadProgress): void {
    const { phase, file, loaded, total } = progress;
    const now = performance.now();
    const known = this.#files.get(file);
    const first = known?.phase === phase ? known : undefined;
    this.#files.set(file, { since: now, loadedThen: loaded, ...first, ...progress });
    if (!process.stderr.isTTY || process.env.TERM === 'dumb') {
      if (phase === 'download' && first === undefined)
        remark(`downloading ${printableName(file)} (${formatBytes(total)})\n`);
    } else if (now - this.#drawnAt >= REDRAW_MS && loaded < total) {
      this.#draw(phase, now);
    }
  }

  clear(): void {
    if (this.#drawnAt > -Infinity) process.stderr.write('\r\x1b[K');
  }

  #draw(phase: LoadProgress['phase'], now: number): void {
    const active = Array.from(this.#files.values()).filter((file) => file.phase === phase && file.loaded < file.total);
    const sum = (measure: (file: (typeof active)[number]) => number) =>
      active.reduce((total, file) => total + measure(file), 0);
    const [loaded, total] = [sum((file) => file.loaded), sum((file) => file.total)];
    const perSecond = sum((file) => (1000 * (file.loaded - file.loadedThen)) / Math.max(now - file.since, REDRAW_MS));
    const bar = '█'.repeat(Math.round((BAR_CELLS * loaded) / total)).padEnd(BAR_CELLS, '░');
    const speed = phase === 'download' ? `, ${formatBytes(Math.round(perSecond))}/s` : '';
    const names = active.map(({ file }) => file.split(/[\\/]/).at(-1)).join(', ');
    const line = `${phase} ${bar} ${formatBytes(loaded)} of ${formatBytes(total)}${speed}  ${printableName(names)}`;
    process.stderr.write(`\r${line.slice(0, (process.stderr.columns || 80) - 1)}\x1b[K`);
    this.#drawnAt = now;
  }
}

/** Runs `work` with a progress display, which is gone when it ends. */
export async function withProgress<Result>(
  work: (onProgress: (progress: LoadProgress) => void) => Promise<Result>,
): Promise<Result> {
  const display = new ProgressDisplay();
  try {
    return await work((progress) => display.update(progress));
  } finally {
    display.clear();
  }
}
