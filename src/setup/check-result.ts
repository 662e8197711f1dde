export interface Check {
  name: string;
  result: 'ok' | 'warning' | 'failed';
  detail: string;
  /** Only for `protection`: whether the store would stop an intruder on this host. */
  protected?: boolean;
}
