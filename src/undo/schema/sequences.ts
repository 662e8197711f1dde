import type { Connection } from '../../postgres/connection';

/** By OID: the furthest value that each sequence has given out. */
export type SequenceValues = Record<number, string>;

export async function noteSequences(copy: Connection, oids: number[], sequences: SequenceValues): Promise<void> {
  const sql = `SELECT c.oid, c.oid::regclass::text AS name, (pg_sequence_parameters(c.oid)).increment > 0 AS rises FROM pg_class c WHERE c.oid = ANY ($1)`;
  for (const { oid, name, rises } of await copy.rows<{ oid: number; name: string; rises: boolean }>(sql, [oids])) {
    const [row] = await copy.rows<{ value: string }>(`SELECT last_value::text AS value FROM ${name} WHERE is_called`);
    const known = sequences[oid];
    if (row && (known === undefined || BigInt(row.value) > BigInt(known) === rises)) sequences[oid] = row.value;
  }
}
