import type { Goal } from '../restore/plan/types';

/** It names no file: the worker leaves the dump with its scratch copy, and the caller collects it from there. */
export interface RescueRequest extends Goal {
  /** As the user wrote them. At most one of the two is given; neither means the whole database. */
  tables: string[];
  schemas?: string[];
  /** Without it, every database is searched for the tables. */
  database?: string;
  format: 'plain' | 'custom';
  system?: string;
  bin?: string;
}
