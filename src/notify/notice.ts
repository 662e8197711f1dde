/** Something that people should hear of. It holds no secret. */
export interface Notice {
  /** A stable name for programs to branch on, such as `backup-failed`. */
  kind: string;
  severity: 'info' | 'problem' | 'resolved';
  cluster: string;
  host: string;
  subject: string;
  /** Plain text. */
  body: string;
  data?: object;
}

export type Channel = 'email' | 'webhook';
