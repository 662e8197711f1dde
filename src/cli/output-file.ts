import { rmSync } from 'node:fs';
import { link, lstat, open, rename, rm } from 'node:fs/promises';
import { dirname } from 'node:path';
import { hasCode, isPgtideError, messageOf, PgtideError } from '../errors';
import { syncPath, temporaryName, unlessAbsent } from '../system/files';
import type { Invocation } from './invocation';
import { terminalJob } from './terminal';

/** The file that a job has left in its scratch folder. */
export async function* collect(invocation: Invocation, id: string, totalBytes?: number): AsyncGenerator<Uint8Array> {
  const job = terminalJob();
  for (let offset = 0; ;) {
    const chunk = await invocation.ask('readOutput', { id, offset });
    if (chunk.length === 0) return;
    offset += chunk.length;
    job.progress({ doing: 'Writing the file', doneBytes: offset, totalBytes });
    yield chunk;
  }
}

/** A private file that the caller named, which appears whole or not at all. */
export class OutputFile {
  constructor(
    readonly path: string,
    private readonly mayReplace: boolean,
  ) {}

  /** Finds out now what would make `write` fail later. */
  check(): Promise<void> {
    return this.withTemporary(async (temporary) => {
      await this.requireFree();
      await (await open(temporary, 'wx', 0o600)).close();
    });
  }

  write(chunks: AsyncIterable<Uint8Array>): Promise<void> {
    return this.withTemporary(async (temporary) => {
      const handle = await open(temporary, 'wx', 0o600);
      try {
        for await (const chunk of chunks) await handle.writeFile(chunk);
        await handle.sync();
      } finally {
        await handle.close();
      }
      // A link never replaces a file, but not every file system has links.
      await link(temporary, this.path).catch(async (error: unknown) => {
        if (!hasCode(error, 'EEXIST', 'EPERM', 'ENOTSUP', 'ENOSYS')) throw error;
        await this.requireFree();
        await rename(temporary, this.path);
      });
      await syncPath(dirname(this.path));
    });
  }

  private async requireFree(): Promise<void> {
    const status = await unlessAbsent(lstat(this.path));
    if (status && !status.isFile())
      throw new PgtideError('usage', `${this.path} is not a plain file.`, 'Name a new file.');
    if (status && !this.mayReplace) {
      throw new PgtideError('refused', `${this.path} exists already.`, 'Name another file, or pass --overwrite.');
    }
  }

  private async withTemporary(work: (temporary: string) => Promise<void>): Promise<void> {
    const temporary = temporaryName(this.path);
    const interrupted = (signal: NodeJS.Signals): void => {
      rmSync(temporary, { force: true });
      process.kill(process.pid, signal);
    };
    process.once('SIGINT', interrupted).once('SIGTERM', interrupted);
    try {
      await work(temporary);
    } catch (error) {
      if (isPgtideError(error)) throw error;
      const hint = 'Run the command again with another --out, in a folder that exists and has room.';
      throw new PgtideError('failed', `Could not write ${this.path}: ${messageOf(error)}`, hint);
    } finally {
      process.off('SIGINT', interrupted).off('SIGTERM', interrupted);
      await rm(temporary, { force: true }).catch(() => undefined);
    }
  }
}
