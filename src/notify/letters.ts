// Letters wait in the state folder, one file each, so that every process of a configuration can post and send them.
import { randomBytes } from 'node:crypto';
import { readFile, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { fileTag } from '../config/fleet';
import type { Config } from '../config/types';
import { decodeRecord, encodeRecord } from '../repository/store';
import { namesIn, writeDurably } from '../system/files';
import { ownLikeParent, stateFolder } from '../system/state';
import type { Channel, Letter } from './notice';

export function channelsOf(config: Pick<Config, Channel>): Channel[] {
  return (['email', 'webhook'] as const).filter((channel) => config[channel] !== undefined);
}

function placeOf(config: Config, channel: Channel): string[] {
  return ['outbox', fileTag(config), channel];
}

export function makeFolder(config: Config, channel: Channel, ...below: string[]): Promise<string> {
  return stateFolder(config.state, ...placeOf(config, channel), ...below);
}

/** After `last`, even if the clock has been set back. */
export function newLetterId(last = '0'): string {
  return `${String(Math.max(Date.now(), parseInt(last) + 1)).padStart(15, '0')}.${randomBytes(6).toString('hex')}`;
}

/** Oldest first. One that cannot be read is passed over. */
export async function readLetters(config: Config, channel: Channel): Promise<Letter[]> {
  const folder = join(config.state, ...placeOf(config, channel));
  const names = (await namesIn(folder).catch(() => [])).filter((name) => name.endsWith('.json')).sort();
  const read = (name: string): Promise<Letter | []> =>
    readFile(join(folder, name))
      .then((bytes) => decodeRecord(bytes, name, (value) => value as Letter))
      .catch(() => []);
  return (await Promise.all(names.map(read))).flat();
}

export async function writeLetter(config: Config, channel: Channel, letter: Letter): Promise<void> {
  const path = join(await makeFolder(config, channel), `${letter.id}.json`);
  await writeDurably(path, encodeRecord(letter));
  await ownLikeParent(path);
}

export async function removeLetter(config: Config, channel: Channel, id: string): Promise<void> {
  await rm(join(config.state, ...placeOf(config, channel), `${id}.json`), { force: true });
}
