import { PgtideError } from '../../src/errors';
import type { Storage } from '../../src/repository/storage/storage';

const METHODS = ['prepare', 'hasMarker', 'isEmpty', 'create', 'read', 'list', 'folders', 'remove', 'sweep'] as const;

export interface Call {
  method: (typeof METHODS)[number];
  /** The key or prefix; for `remove`, the keys joined by commas. */
  key: string;
}

export type Around = (call: Call, proceed: () => Promise<unknown>) => Promise<unknown>;

/** The same storage, with `around` in charge of every call. */
export function interceptStorage(storage: Storage, around: Around): Storage {
  const wrapped = METHODS.map((method) => [
    method,
    (...args: unknown[]) =>
      around({ method, key: String(args[0] ?? '') }, () => Reflect.apply(storage[method], storage, args)),
  ]);
  return { place: storage.place, ...Object.fromEntries(wrapped) };
}

/**
 * - refused: the call has no effect
 * - unanswered: the call has its effect, and fails all the same
 * - killed: that call and every later one is refused, so no clean-up runs
 */
export const FAULTS = ['refused', 'unanswered', 'killed'] as const;

export interface Fault {
  /** Calls are counted across all the storages that it wraps. */
  wrap(storage: Storage): Storage;
  /** The call that failed, once one has. */
  hit?: Call;
}

/** Fails the call with this number, counting from 0. */
export function faultAt(number: number, kind: (typeof FAULTS)[number]): Fault {
  let calls = 0;
  const around: Around = async (call, proceed) => {
    const mine = calls++;
    if (mine < number || (mine > number && kind !== 'killed')) return proceed();
    fault.hit ??= call;
    if (kind === 'unanswered') await proceed();
    throw new PgtideError('unavailable', `Injected fault in ${call.method} ${call.key}.`);
  };
  const fault: Fault = { wrap: (storage) => interceptStorage(storage, around) };
  return fault;
}

/** Runs `scenario` with each storage call failing in turn, until a run makes too few calls. Gives how many failed. */
export async function sweepFaults(
  kind: (typeof FAULTS)[number],
  scenario: (fault: Fault) => Promise<void>,
): Promise<number> {
  for (let number = 0; ; number++) {
    const fault = faultAt(number, kind);
    await scenario(fault).catch((cause) => {
      throw new Error(`With call ${number} (${fault.hit?.method} ${fault.hit?.key}) ${kind}: ${cause.message}`, {
        cause,
      });
    });
    if (!fault.hit) return number;
  }
}
