// Text from the model or the server reaches the page as text nodes only, never as markup.

type Tags = HTMLElementTagNameMap;
const COPIED_MS = 1500;

export const byId = <Tag extends keyof Tags = 'div'>(id: string) => document.getElementById(id) as Tags[Tag];

export function element<Tag extends keyof Tags>(
  tag: Tag,
  properties: Partial<Tags[Tag]> = {},
  children: readonly (Node | string)[] = [],
): Tags[Tag] {
  const made = Object.assign(document.createElement(tag), properties);
  for (const child of children) made.append(child);
  return made;
}

/** Leaves unchanged text alone, so that a selection in it survives. */
export function setText(target: Element, text: string | number): void {
  if (target.textContent !== String(text)) target.textContent = String(text);
}

export const button = (label: string, onclick: () => void, className = '') =>
  element('button', { type: 'button', className, onclick }, [label]);

async function copy(text: string): Promise<boolean> {
  try {
    await navigator.clipboard.writeText(text);
    return true;
  } catch {
    // A page that comes from another machine over plain HTTP has no `clipboard`.
    const fill = (event: ClipboardEvent) => {
      event.clipboardData?.setData('text/plain', text);
      event.preventDefault();
    };
    document.addEventListener('copy', fill, { once: true });
    const isCopied = document.execCommand('copy');
    document.removeEventListener('copy', fill);
    return isCopied;
  }
}

export function copyButton(label: string, text: () => string): HTMLButtonElement {
  const made = button(label, async () => {
    made.textContent = (await copy(text())) ? 'Copied' : 'Cannot copy';
    setTimeout(setText, COPIED_MS, made, label);
  });
  return made;
}
