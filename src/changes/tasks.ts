import type { Task } from '../system/pool';
import { type Digest, type DigestInput, digestSegment } from './digest';

export const digestTask: Task<DigestInput, Digest> = {
  name: 'digest-segment',
  run(input, transfer) {
    const digest = digestSegment(input);
    transfer.push(digest.tallies.buffer as ArrayBuffer, digest.ends.buffer as ArrayBuffer);
    return digest;
  },
};

export const changesTasks: Task<never, unknown>[] = [digestTask];
