// The ways in which an engine's function becomes a step of a workflow.
import type { Context } from '../cluster/context';
import type { Signed } from './signed-request';

export type Operation<Input, Output> = (context: Context, input: Input) => Promise<Output>;

/** A workflow calls the step with `Args`. The first is the cluster's name, or else a signed request. */
export interface Step<Args extends unknown[], Input, Output> {
  run: Operation<Input, Output>;
  /** The commands whose signature the step accepts; null if it needs none. */
  signedBy: string[] | null;
  /** `scratchId` names the scratch copy of the calling workflow run. */
  inputOf: (args: Args, scratchId: string) => Input;
}

/** Anyone who can reach Temporal may call it, with any input. */
export function open<Input, Output>(
  run: Operation<Input, Output>,
): Step<[cluster: string, input: Input], Input, Output> {
  return { run, signedBy: null, inputOf: ([, input]) => input };
}

/** As `open`, but it takes no input, and works on the caller's own scratch copy. */
export function onScratchCopy<Output>(
  run: Operation<{ id: string }, Output>,
): Step<[cluster: string], { id: string }, Output> {
  return { run, signedBy: null, inputOf: (_, id) => ({ id }) };
}

/** For what replaces, deletes or copies out data. Its whole input comes from the signed request. */
export function signed<Request extends Signed<unknown>, Input, Output>(
  signedBy: string[],
  run: Operation<Input, Output>,
  inputOf: (request: Request, scratchId: string) => NoInfer<Input>,
): Step<[request: Request], Input, Output> {
  return { run, signedBy, inputOf: ([request], scratchId) => inputOf(request, scratchId) };
}

/**
 * For a member's share in the recovery of a group. It also takes what the workflow has found on other members, which is
 * not signed, and so must not widen what the request allows.
 */
export function shared<Request extends Signed<unknown>, Found, Input, Output>(
  signedBy: string[],
  run: Operation<Input, Output>,
  inputOf: (request: Request, found: Found) => NoInfer<Input>,
): Step<[request: Request, found: Found], Input, Output> {
  return { run, signedBy, inputOf: ([request, found]) => inputOf(request, found) };
}
