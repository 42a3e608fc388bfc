export function parseHttpUrl(text: string, defaultScheme = 'https'): URL | undefined {
  const full = text.includes('://') ? text.trim() : `${defaultScheme}://${text.trim()}`;
  const url = URL.canParse(full) ? new URL(full) : undefined;
  return url && /^https?:$/.test(url.protocol) ? url : undefined;
}

export function portOf(url: URL): number {
  return Number(url.port || (url.protocol === 'https:' ? 443 : 80));
}
