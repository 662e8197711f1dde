import { PgtideError } from '../../errors';

// To keep a file's bytes whatever its encoding, give these functions text decoded as latin1, and encode it back so.

export interface Setting {
  /** In lower case, as PostgreSQL ignores case in names. */
  name: string;
  value: string;
}

const SETTING =
  /^[ \t\r]*([A-Za-z_\x80-\uffff][\w.\x80-\uffff]*)(?![\w.\x80-\uffff])[ \t\r]*(?:=[ \t\r]*)?(?:'((?:[^'\\]|\\.|'')*)'|([^ \t\r#'=]+))[ \t\r]*(?:#.*)?$/s;
const ESCAPES: Partial<Record<string, string>> = { b: '\b', f: '\f', n: '\n', r: '\r', t: '\t' };

function unescape(quoted: string): string {
  return quoted.replace(/''|\\([0-7]{1,3})|\\(.)/gs, (_, octal?: string, character: string = "'") =>
    octal ? String.fromCharCode(parseInt(octal, 8) & 0xff) : (ESCAPES[character] ?? character),
  );
}

/** Null for a blank line, a comment, or what PostgreSQL would call a syntax error. */
export function parseSetting(line: string): Setting | null {
  const [, name, quoted, bare] = SETTING.exec(line) ?? [];
  return name === undefined ? null : { name: name.toLowerCase(), value: bare ?? unescape(quoted ?? '') };
}

/** One line, with its newline, that PostgreSQL reads back as exactly this value. */
export function settingLine(name: string, value: string | number | boolean): string {
  const text = String(value);
  if (!/^[a-z_]\w*(\.\w+)?$/i.test(name)) throw new PgtideError('usage', `${JSON.stringify(name)} is not a setting.`);
  if (/[\0\r\n]/.test(text)) {
    const hint = 'Use a name or path without one.';
    throw new PgtideError('usage', `The value for ${name} holds a line break or a zero byte.`, hint);
  }
  return `${name} = '${text.replace(/['\\]/g, '$&$&')}'\n`;
}

export function commentedOut(line: string): string {
  return `#pgtide# ${line}`;
}

/** Comments out the lines that set these names, and leaves all else as it is. */
export function withoutSettings(text: string, names: readonly string[]): string {
  const unwanted = new Set(names.map((name) => name.toLowerCase()));
  return text
    .split('\n')
    .map((line) => (unwanted.has(parseSetting(line)?.name ?? '') ? commentedOut(line) : line))
    .join('\n');
}
