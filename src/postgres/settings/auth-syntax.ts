/** The syntax of `pg_hba.conf` and `pg_ident.conf`. A field is a list of tokens, each as written, quotes included. */
export type Field = string[];

/** Joins continued lines, which PostgreSQL has from 14 on. Before that a final backslash is only a character. */
export function authLines(text: string, continuations = true): string[] {
  const joined = text.replace(/\\\r*(\n|$)/g, continuations ? '' : '\\ $1');
  return joined.replace(/\n$/, '').split('\n');
}

export function authFields(line: string): Field[] {
  const fields: Field[] = [];
  let continues = false;
  for (const [, token, comma] of line.replace(/\r+$/, '').matchAll(/#.*|((?:"[^"]*"?|[^ \t\r,#"])+)(,?)/gs)) {
    if (token === undefined) break;
    // A quote left open runs to the end of its line, and must not run further once lines are joined.
    const closed = token.split('"').length % 2 === 0 ? `${token}"` : token;
    if (continues) fields.at(-1)?.push(closed);
    else fields.push([closed]);
    continues = comma === ',';
  }
  return fields;
}

export function authLine(fields: Field[]): string {
  return fields
    .filter((field) => field.length > 0)
    .map((field) => field.join(','))
    .join(' ');
}

export function unquote(token: string): string {
  return token.replace(/"((?:[^"]|"")*)"/g, (_, inner: string) => inner.replaceAll('""', '"'));
}

export function quote(text: string): string {
  return `"${text.replaceAll('"', '""')}"`;
}

/** The token's text if it can be a keyword, a `+group` or an `@file`; an opening quote makes it a plain name. */
export function bareWord(token: string): string {
  return token.startsWith('"') ? '' : unquote(token);
}
