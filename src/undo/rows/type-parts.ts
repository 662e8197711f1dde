// What the text of a value relies on: the labels of its enums, and the fields of its composite types.

export interface TypePart {
  /** The same for as long as the part means the same. */
  id: string;
  /** A value whose text lacks this does not use the part. */
  word: string;
}

/** SQL for the parts of the types whose OIDs a query gives, as JSON. */
export function partsOf(types: string): string {
  return `(WITH RECURSIVE within (oid) AS (${types} UNION SELECT inner_type FROM within w JOIN pg_type t ON t.oid = w.oid, LATERAL (
        VALUES (t.typelem), (t.typbasetype) UNION ALL SELECT atttypid FROM pg_attribute WHERE attrelid = t.typrelid AND attnum > 0
        UNION ALL SELECT rngsubtype FROM pg_range r WHERE t.oid::text IN (rngtypid::text, to_jsonb(r) ->> 'rngmultitypid')) s (inner_type) WHERE inner_type >= 16384)
    SELECT coalesce(json_agg(json_build_object('id', id, 'word', word) ORDER BY id), '[]') FROM within w JOIN pg_type t ON t.oid = w.oid, LATERAL (
      SELECT concat(e.oid, ' ', enumlabel), substring(enumlabel FROM '^[^"\\\\]*') FROM pg_enum e WHERE enumtypid = w.oid
      UNION ALL SELECT concat(w.oid, ' ', string_agg(concat(attnum, ':', atttypid), ',' ORDER BY attnum)), '' FROM pg_attribute
        WHERE attrelid = t.typrelid AND attnum > 0 AND NOT attisdropped HAVING count(*) > 0) s (id, word))`;
}

export interface TypesToday {
  /** Those of the old rows' types that still exist. */
  types: number[];
  typeParts: TypePart[];
}

/** The words that mark old values which today's type would read wrongly, or not at all. Pure. */
export function staleWords(
  { typeOid, parts }: { typeOid: number; parts: TypePart[] },
  { types, typeParts }: TypesToday,
): string[] {
  if (!types.includes(typeOid)) return [];
  const today = new Set(typeParts.map(({ id }) => id));
  return parts.filter(({ id }) => !today.has(id)).map(({ word }) => word);
}
