import { posix } from 'node:path';
import { parseSftp } from '../../../config/stores';
import type { RepositoryConfig } from '../../../config/types';
import { messageOf } from '../../../errors';
import { mapLimited } from '../../../system/async';
import { TEMPORARY, temporaryName } from '../../../system/files';
import { foldersOf, requireInside } from '../keys';
import type { Driver, Listing, Outcome, Upload } from '../network/driver';
import { Requests, type RetryPolicy } from '../network/requests';
import { PIECE_SIZE, UploadSpoilt } from '../network/upload';
import type { Range } from '../storage';
import { entriesIn, makeFolder, OpenFile, readFile, statusOf, syncFolder, unlessAbsent, writeFile } from './files';
import { DiskFull, hasStatus, type Session, SftpService, STATUS } from './session';

function unlink(session: Session, path: string): Promise<unknown> {
  return session.call<void>((sftp, done) => sftp.unlink(path, done)).catch(unlessAbsent);
}

/** The folder is laid out as a local one is, so the server can read it as one. */
export class SftpDriver implements Driver {
  readonly place: string;
  /** OpenSSH's rename refuses a taken name, as the protocol demands. Some other servers overwrite. */
  readonly isConditional = false;
  readonly whenMissing = 'Check the path. If it is on a disk of its own, mount that on the server.';
  private readonly root: string;
  private readonly requests: Requests<Session>;

  constructor({ place, sftp }: RepositoryConfig, folder: string, policy?: RetryPolicy) {
    const address = parseSftp(place)!;
    this.place = folder ? `${place}/${folder}` : place;
    this.root = posix.join(address.path || '/', folder);
    this.requests = new Requests(this.place, new SftpService(address, sftp), policy);
  }

  prepare(): Promise<void> {
    return this.requests.ask('create', '', async (session) => {
      const make = async (path: string): Promise<void> => {
        if (path === posix.dirname(path) || (await statusOf(session, path))) return;
        await make(posix.dirname(path));
        await makeFolder(session, path);
        await syncFolder(session, posix.dirname(path));
      };
      await make(this.root);
    });
  }

  get(key: string, range?: Range): Promise<Buffer | null> {
    return this.requests.ask('read', key, (session) => readFile(session, this.path(key), range));
  }

  async list(prefix: string, shallow: boolean): Promise<Listing> {
    const { objects, folders } = await this.walk(prefix, shallow);
    return { objects: objects.filter(({ key }) => !TEMPORARY.test(key)), folders };
  }

  async put(key: string, data: Uint8Array): Promise<Outcome> {
    return this.publish(
      key,
      await this.createTemporary(key, (session, path) => writeFile(session, path, data).then(() => path)),
    );
  }

  async begin(key: string): Promise<Upload> {
    const file = await this.createTemporary(key, (session, path) => OpenFile.create(session, path));
    // After any failure, nobody knows what the file holds.
    const once = (write: () => Promise<void>): Promise<void> =>
      this.requests.ask('write', key, () =>
        write().catch((error: unknown) => {
          if (error instanceof DiskFull || hasStatus(error, STATUS.denied)) throw error;
          throw new UploadSpoilt(`${this.place}/${key}`, messageOf(error));
        }),
      );
    const send: Upload['send'] = (number, piece) => once(() => file.write(piece, number * PIECE_SIZE));
    const complete: Upload['complete'] = async (number, piece, earlier) => {
      await earlier;
      await send(number, piece);
      await once(() => file.close());
      return this.publish(key, file.path);
    };
    const abort = async (): Promise<void> => {
      await file.close().catch(() => undefined);
      await this.discard(key, file.path);
    };
    return { lanes: 1, send, complete, abort };
  }

  async remove(keys: string[]): Promise<void> {
    await mapLimited(keys, 16, (key) => this.requests.ask('remove', key, (session) => unlink(session, this.path(key))));
    const deepestFirst = [...new Set(keys.flatMap(foldersOf))].sort((a, b) => b.length - a.length);
    await this.requests.ask('remove', keys[0] ?? '', async (session) => {
      for (const path of deepestFirst.map((folder) => this.path(folder)))
        await session.call<void>((sftp, done) => sftp.rmdir(path, done)).catch(() => syncFolder(session, path));
      await syncFolder(session, this.root);
    });
  }

  async sweep(before: number, isKept: (key: string) => boolean): Promise<number> {
    const stale = (await this.walk('', false)).objects.filter(
      ({ key, modifiedAt }) => TEMPORARY.test(key) && modifiedAt < before && !isKept(key.replace(TEMPORARY, '')),
    );
    await this.remove(stale.map(({ key }) => key));
    return stale.length;
  }

  overwrite(key: string, data: Uint8Array): Promise<void> {
    return this.requests.ask('overwrite', key, (session) => writeFile(session, this.path(key), data));
  }

  private path(key: string): string {
    return posix.join(this.root, requireInside(key));
  }

  private async walk(prefix: string, shallow: boolean): Promise<Listing> {
    const listing: Listing = { objects: [], folders: [] };
    const visit = async (folder: string): Promise<void> => {
      const entries = await this.requests.ask('list', folder, (session) => entriesIn(session, this.path(folder)));
      const folders: string[] = [];
      for (const { filename, attrs } of entries) {
        const key = folder + filename;
        if (!key.startsWith(prefix)) continue;
        if (attrs.isDirectory()) folders.push(filename);
        else listing.objects.push({ key, size: attrs.size, modifiedAt: attrs.mtime * 1000 });
      }
      if (shallow) listing.folders = folders;
      else await mapLimited(folders, 8, (name) => visit(`${folder}${name}/`));
    };
    await visit(prefix.slice(0, prefix.lastIndexOf('/') + 1));
    return listing;
  }

  /** Each try has a name of its own, since the server may yet act on one that was given up. */
  private createTemporary<T>(key: string, create: (session: Session, path: string) => Promise<T>): Promise<T> {
    return this.requests.ask('write', key, async (session) => {
      const path = temporaryName(this.path(key));
      try {
        // Makes none above the key's own, so a vanished repository is not made again. Expiry may remove an empty one.
        for (let tries = 0; tries < 3; tries++) {
          const made = await create(session, path).catch(unlessAbsent);
          if (made !== null) return made;
          for (const folder of foldersOf(key)) await makeFolder(session, this.path(folder)).catch(unlessAbsent);
        }
        return await create(session, path);
      } catch (error) {
        await unlink(session, path).catch(() => undefined);
        throw error;
      }
    });
  }

  private async publish(key: string, temporary: string): Promise<Outcome> {
    const path = this.path(key);
    const outcome = await this.requests.ask('write', key, async (session) => {
      const renamed = await session
        .call<void>((sftp, done) => sftp.rename(temporary, path, done))
        .then(
          (): Outcome => 'created',
          async (error: unknown): Promise<Outcome> => {
            if (!session.isClosed && (await statusOf(session, path))) return 'exists';
            throw error;
          },
        );
      await this.syncAbove(session, key);
      return renamed;
    });
    if (outcome === 'exists') await this.discard(key, temporary).catch(() => undefined);
    return outcome;
  }

  confirm(key: string): Promise<void> {
    return this.requests.ask('write', key, (session) => this.syncAbove(session, key));
  }

  private async syncAbove(session: Session, key: string): Promise<void> {
    await Promise.all(['', ...foldersOf(key)].map((folder) => syncFolder(session, this.path(folder))));
  }

  private async discard(key: string, temporary: string): Promise<void> {
    await this.requests.ask('clear away after', key, (session) => unlink(session, temporary));
  }
}
