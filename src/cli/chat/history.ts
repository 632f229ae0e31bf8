import { appendFileSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { homedir } from 'node:os';
import { dirname, join } from 'node:path';
import { printable } from '../terminal.js';

/** How many typed lines the arrow keys bring back. */
export const HISTORY_LINES = 1000;

/** An empty `TOKENLOOM_HISTORY` turns the file off. */
function historyPath(): string {
  const { TOKENLOOM_HISTORY, XDG_STATE_HOME } = process.env;
  return TOKENLOOM_HISTORY ?? join(XDG_STATE_HOME || join(homedir(), '.local', 'state'), 'tokenloom', 'history');
}

/** The lines that were typed in earlier runs, newest first. */
export function readHistory(): string[] {
  let lines: string[] = [];
  try {
    lines = printable(readFileSync(historyPath(), 'utf8')).split('\n').filter(Boolean);
    if (lines.length > 2 * HISTORY_LINES) writeFileSync(historyPath(), `${lines.slice(-HISTORY_LINES).join('\n')}\n`);
  } catch {
    // A chat works without its history, as in a home that cannot be written.
  }
  return lines.slice(-HISTORY_LINES).reverse();
}

/** Appends, so that chats in several terminals lose none of each other's lines. Only the user may read the file. */
export function addToHistory(line: string): void {
  const path = historyPath();
  if (path === '' || line.trim() === '') return;
  try {
    mkdirSync(dirname(path), { recursive: true });
    appendFileSync(path, `${line}\n`, { mode: 0o600 });
  } catch {
    // As in readHistory.
  }
}
