import { fstatSync, statSync } from 'node:fs';
import { readPrompt } from './input.js';
import { remark } from './terminal.js';

const PATIENCE_MS = 3000;

/** What a shell's `|` or `<` made. A program that starts this one leaves a socket instead, often with no use for it. */
function isRedirected(): boolean {
  const input = fstatSync(0);
  return input.isFIFO() || input.size > 0;
}

/** Whether standard input is a socket that was made for this process, so that reading it takes nothing from another. */
function isOwnSocket(): boolean {
  try {
    const input = fstatSync(0);
    return input.isSocket() && input.ino !== statSync(`/proc/${process.ppid}/fd/0`).ino;
  } catch {
    return false;
  }
}

/** Says `notice` if something is piped in. It never waits for the input, and leaves a script's own input unread. */
export function noteIgnoredInput(notice: string): void {
  if (isRedirected()) remark(notice);
  else if (isOwnSocket()) {
    const { stdin } = process;
    stdin.on('error', () => {}).unref();
    stdin.once('data', () => remark(notice));
  }
}

/** The text that is piped in beside a message, if any. A socket that stays silent is given up on, and a pipe never. */
export async function readPipedInput(encoding: string | undefined): Promise<string> {
  const { stdin } = process;
  if (stdin.isTTY) return '';
  const isSilent = await new Promise<boolean>((resolve) => {
    const settle = (outcome: boolean) => {
      clearTimeout(timer);
      stdin.off('readable', hear).off('end', hear).off('error', hear);
      resolve(outcome);
    };
    const hear = () => settle(false);
    const timer = setTimeout(settle, PATIENCE_MS, true);
    stdin.on('readable', hear).on('end', hear).on('error', hear);
  });
  if (isSilent && !isRedirected()) {
    remark(`nothing came on standard input in ${PATIENCE_MS / 1000} s, so the message goes alone\n`);
    stdin.destroy();
    return '';
  }
  if (isSilent) remark('waiting for piped input; add < /dev/null if there is none\n');
  return readPrompt('-', encoding);
}
