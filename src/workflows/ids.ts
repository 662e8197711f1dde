/** One open run for each id is what keeps two jobs of a kind from running on a cluster at once. */
export function workflowId(job: string, cluster: string, queue: string): string {
  return `${job}:${cluster}@${queue.replace(/^pgtide-/, '')}`;
}
