import { show } from '../errors/validate.js';

/** `text` with its control and direction characters spelled out, so that a server's words cannot drive a terminal. */
export function harmless(text: string): string {
  return text.replace(/[\p{Cc}\p{Bidi_Control}\p{Zl}\p{Zp}]/gu, (character) => {
    return `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`;
  });
}

/** Shows what should have been a URL. A password may hold any character, so all that precedes the last `@` goes. */
export function showWithoutSecrets(address: string): string {
  return show(address.replace(/^(\w+:\/\/)?.*@/s, '$1***@').replace(/\?.*/s, '?***'));
}

/** Tells the user something, on stderr unless the program listens for warnings. */
export function warn(message: string): void {
  process.emitWarning(harmless(message), 'TokenloomWarning');
}
