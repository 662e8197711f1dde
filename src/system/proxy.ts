import { BlockList, isIP } from 'node:net';
import { PgtideError } from '../errors';

function variable(name: string): string {
  return process.env[name.toLowerCase()] || process.env[name] || '';
}

function isInSubnet(host: string, network: string, bits: number): boolean {
  const family = isIP(host) === 6 ? 'ipv6' : 'ipv4';
  if (!isIP(host) || isIP(host) !== isIP(network) || bits > (family === 'ipv6' ? 128 : 32)) return false;
  const subnet = new BlockList();
  subnet.addSubnet(network, bits, family);
  return subnet.check(host, family);
}

/** As curl reads NO_PROXY. The usual library takes neither subnets nor a domain without its leading dot. */
function isExempt(url: URL): boolean {
  const host = url.hostname.replace(/^\[|\]$|\.$/g, '');
  const port = url.port || (url.protocol === 'https:' ? '443' : '80');
  return variable('NO_PROXY')
    .toLowerCase()
    .split(/[\s,]+/)
    .some((entry) => {
      const [, network, bits] = /^(.+)\/(\d+)$/.exec(entry) ?? [];
      if (network) return isInSubnet(host, network, Number(bits));
      const [, name = entry, only = port] = /^([^:]+|\[.+\]):(\d+)$/.exec(entry) ?? [];
      const domain = name.replace(/^\*?\.|^\[|\]$|\.$/g, '');
      return entry === '*' || (only === port && (host === domain || host.endsWith(`.${domain}`)));
    });
}

/** The proxy for a URL: the one that is configured, else the environment's. Null to go there directly. It may hold a password. */
export function proxyFor(url: URL, configured?: { key: string; text: string }): URL | null {
  const name = url.protocol === 'https:' ? 'HTTPS_PROXY' : 'HTTP_PROXY';
  const text = (configured?.text ?? (isExempt(url) ? '' : variable(name))).trim();
  if (text === '' || text === 'off') return null;
  const whole = text.includes('://') ? text : `http://${text}`;
  if (/^https?:/i.test(whole) && URL.canParse(whole)) return new URL(whole);
  throw new PgtideError(
    'config',
    `${configured?.key ?? name} does not name an HTTP or HTTPS proxy.`,
    'Write it like http://proxy.example.com:3128. In a password, write / ? and # as %2F, %3F and %23.',
  );
}
