// Runs in the browser. Everything from the server goes in as text, never as markup.
type Tags = HTMLElementTagNameMap;

export const byId = (id: string): HTMLElement => document.getElementById(id)!;
export const clock = (time: string): string => new Date(time).toLocaleTimeString();
const shown = new Map<string, string>();

export function make<Tag extends keyof Tags>(
  tag: Tag,
  properties: Partial<Tags[Tag]>,
  ...children: (Node | string)[]
): Tags[Tag] {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

export const cell = (className: string, content: Node | string): Node => make('td', { className }, content);

/** Redrawing what has not changed would lose the focus and the selection. */
export function changed(id: string, value: unknown): boolean {
  const [before, now] = [shown.get(id), JSON.stringify(value)];
  shown.set(id, now);
  return before !== now;
}

export function fill<Item>(id: string, items: Item[], cells: (item: Item) => Node[]): void {
  if (!changed(id, items)) return;
  const section = byId(id);
  section.querySelector('table')!.hidden = items.length === 0;
  const empty = section.querySelector<HTMLElement>('.empty');
  // A section without an "empty" message is hidden when it has no rows.
  if (empty) empty.hidden = items.length > 0;
  else section.hidden = items.length === 0;
  section.querySelector('tbody')!.replaceChildren(...items.map((item) => make('tr', {}, ...cells(item))));
}
