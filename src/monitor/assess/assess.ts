import { type Assessment, type FindingSource, type MonitorLimits, problem, type TrackedFinding } from '../finding';
import type { Observations } from '../observe/observe';
import { assessBackups, assessContinuity } from './archive';
import { assessGroup, leftOut } from './group';
import { assessRecovery } from './recovery';
import { assessServer } from './server';

/** What is wrong, from what was observed. */
export function assess(observed: Observations, limits: MonitorLimits): Assessment {
  const { at, server, recovery, archive, streaming, mirror, group } = observed;
  const running = server && 'systemId' in server ? server : null;
  const grace = limits.stalledAfter;
  const findings: TrackedFinding[] = [];
  const seen: FindingSource[] = ['monitor'];
  const add = (source: FindingSource, found: TrackedFinding[] = []): void => {
    seen.push(source);
    findings.push(...found);
  };

  if (server)
    add('server', assessServer(server, at, limits, 'problem' in archive ? null : archive.recoverableUntil, !!group));
  if (group?.isLeftOut) findings.push(leftOut(group.self, recovery?.kept?.folders ?? [], limits));
  else if (recovery) findings.push(...assessRecovery(recovery, at, limits));
  // Neither a second try nor a rollback has ended the problem until the database is up.
  if (recovery && running) add('recovery');
  if (running) add('settings');
  if (streaming) add('streaming');
  for (const { kind, message, hint } of streaming ?? []) {
    findings.push(problem('streaming', { kind, title: 'WAL streaming needs attention', message, hint, grace }));
  }

  if ('problem' in archive) {
    const hint =
      'Bring its disk or store back, and prove that with "pgtide check". Until then nothing can be recovered from it, and WAL piles up on the server.';
    const title = 'The repository cannot be read';
    findings.push(problem('monitor', { kind: 'repository-unreachable', title, message: archive.problem, hint, grace }));
    return { findings, seen, group };
  }
  add('repository', assessBackups(archive, running, at, limits));
  if (running && running.systemId !== archive.system.id) {
    const title = 'The cluster is not the one that was backed up';
    const message = `The server holds database system ${running.systemId}, but the repository belongs to ${archive.system.id}.`;
    const hint = 'If the cluster was upgraded or made anew, run "pgtide init" again, then take a backup.';
    findings.push(problem('continuity', { kind: 'system-unknown', title, message, hint }));
  } else if (server?.state !== 'recovering') {
    findings.push(...assessContinuity(archive, running));
    // WAL that was lost at the very end shows only against a running server.
    if (server?.state !== 'unreachable') add('continuity');
  }
  if (mirror !== null) {
    const hint = 'The first repository is not affected. "pgtide check" tries both.';
    const title = 'The second repository is not up to date';
    findings.push(problem('repository', { kind: 'mirror-behind', title, message: mirror, hint }));
  }
  if (group) findings.push(...assessGroup(group, !!recovery?.unfinished, limits));
  return { findings, seen, group };
}
