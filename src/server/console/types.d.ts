// The server's JSON that the console uses, for the type checker. `/openapi.json` describes every field.

/** A JSON value. An integer that a `number` cannot hold exactly is a `bigint`. */
type Json = null | boolean | number | bigint | string | Json[] | JsonObject;
type JsonObject = { [key: string]: Json | undefined };

interface FieldSpec {
  type: "dense" | "sparse" | "text";
  dim?: number;
  dtype?: string;
  metric?: string;
  idf?: boolean;
  language?: string;
}

/** The part of an index's description that `/metrics` also reports. */
interface IndexState {
  count: number;
  bytes: number;
  delta: number;
  tombstones: number;
  generation: number;
  observed_recall: number | null;
  observed_target: number | null;
  observed_queries: number;
  recall_correction: number;
}

interface Info extends IndexState {
  dim: number;
  dtype: string;
  metric: string;
  id_type: "int" | "str";
  attributes: Record<string, string[]>;
  fields: Record<string, FieldSpec>;
  lists: number;
  lists_per_vector: number;
  codes: string;
  code_bytes: number;
  segments: number;
  format: number;
  calibration_queries: number;
  device: string;
  simd: string;
}

interface Schema {
  indexed: "all" | { only?: string[]; except?: string[] };
  metadata: Record<string, string>;
}

interface StoredRecord {
  id: string;
  attributes: JsonObject;
  vector?: number[];
  fields?: JsonObject;
}

interface Hit extends StoredRecord {
  score?: number;
  distance?: number;
  group?: Json;
}

interface Explanation {
  lists_probed: number;
  entries_scanned: number;
  rows_verified: number;
  rounds: number;
  stop: string;
}

type QueryTree = {
  nearest?: number[];
  text?: string;
  sparse?: Json;
  fuse?: string;
  field?: string;
  from?: QueryTree[];
  filter?: Json;
  k?: number;
  offset?: number;
  recall?: number;
  group_by?: string;
  diversity?: number;
  min_score?: number;
  allow_partial?: boolean;
  allow_stale?: boolean;
};

type Health = "healthy" | "degraded" | "unavailable";

interface ClusterStatus {
  health: Health;
  compactor: string | null;
  alarms: string[];
  nodes: { name: string; role: string; draining: boolean; trouble: string | null }[];
  indexes: ClusterIndex[];
}

interface ClusterIndex {
  name: string;
  health: Health;
  replicas: number;
  generation: number;
  sequence: number;
  unfolded: number;
  moving: boolean;
  slices: { segments: [number, number]; rows: number; lag: Record<string, number | null> }[];
}

/** Newer than the type checker's library, and absent from older browsers. */
interface JSON {
  rawJSON?: (text: string) => unknown;
}
