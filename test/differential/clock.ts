import { renameSync, rmSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { giveToServerUser } from '../support/postgres';

const TRIPLET = process.arch === 'arm64' ? 'aarch64-linux-gnu' : 'x86_64-linux-gnu';
export const LIBFAKETIME = `/usr/lib/${TRIPLET}/faketime/libfaketimeMT.so.1`;

/** A named semaphore of glibc's, free and shared between processes. */
const FREE_SEMAPHORE = new Uint32Array([1, 0, 128, 0, 0, 0, 0, 0]);

/** A server's clock, which can be stepped while the server runs. */
export class Clock {
  private readonly file: string;
  private readonly shared: string;
  private offset = 0;
  private highest = 0;

  constructor(folder: string) {
    this.file = join(folder, 'clock');
    this.shared = `${basename(folder)}-clock`;
    this.step(0);
  }

  /** For one start of the server. Unless given shared objects, libfaketime leaves a pair behind for each shell. */
  environment(): NodeJS.ProcessEnv {
    for (const [prefix, bytes] of Object.entries({ 'sem.': FREE_SEMAPHORE, '': new Uint8Array(4096) })) {
      // Replaced in one step, since a running server's next shell must find them.
      const path = `/dev/shm/${prefix}${this.shared}`;
      writeFileSync(`${path}.new`, bytes, { flag: 'wx' });
      giveToServerUser(`${path}.new`);
      renameSync(`${path}.new`, path);
    }
    return {
      LD_PRELOAD: LIBFAKETIME,
      FAKETIME_SHARED: `/${this.shared} /${this.shared}`,
      FAKETIME_TIMESTAMP_FILE: this.file,
      FAKETIME_NO_CACHE: '1',
      DONT_FAKE_MONOTONIC: '1',
      NO_FAKE_STAT: '1',
    };
  }

  remove(): void {
    for (const prefix of ['sem.', '']) rmSync(`/dev/shm/${prefix}${this.shared}`, { force: true });
  }

  /** The seconds that it would take to undo every step back. */
  get behind(): number {
    return this.highest - this.offset;
  }

  step(seconds: number): void {
    this.offset += seconds;
    this.highest = Math.max(this.highest, this.offset);
    writeFileSync(`${this.file}.new`, `${this.offset < 0 ? '' : '+'}${this.offset}\n`, { mode: 0o644 });
    renameSync(`${this.file}.new`, this.file);
  }
}
