// The API's replies, as api.js parses them: offsets and counts of records are bigints.

type Child = Node | string | false | null | undefined | Child[];
type Config = Record<string, string>;
type Changes = Record<string, string | null>;

interface Marks {
  partition: number;
  low_water_mark: bigint;
  high_water_mark: bigint;
  bytes: number;
  segments: number;
}
interface Placed extends Marks {
  last_stable_offset: bigint;
  leader?: number | null;
  replicas?: number[];
}
interface Damage {
  partition: number;
  from: bigint;
  resume_at: bigint;
  file: string;
  fault: string;
}
interface Topic {
  name: string;
  id: string;
  config: Config;
  overrides: Config;
  partitions: Placed[];
  damage: Damage[];
}

interface Position {
  offset: bigint;
  lag: bigint;
  lost: bigint;
}
interface GroupOffset extends Position {
  topic: string;
  partition: number;
  committed: boolean;
  committed_at: number | null;
}
interface Member {
  id: string;
  client_id: string;
  host: string;
}
interface Group {
  name: string;
  state: string;
  lag: bigint;
  members: Member[];
  offsets: GroupOffset[];
}

interface Reader extends Position {
  group: string;
  would_lose: bigint;
  state: string;
}
interface Explained extends Marks {
  wanted: { offset: bigint; by: string } | null;
  held_by: { group?: string; offset: bigint } | null;
  held_bytes: number;
  next_low_water_mark: bigint;
  reclaimable_bytes: number;
  room_bytes?: number;
  groups: Reader[];
  compaction: { clean_until: bigint; due: boolean; error: string | null } | null;
}
interface Explanation {
  paused: boolean;
  config: Config;
  partitions: Explained[];
}
interface SegmentRun {
  base_offset: bigint;
  next_offset: bigint;
  bytes: number;
  count: number;
  last_appended_at: number;
}
interface SegmentList {
  partitions: { partition: number; segments: SegmentRun[] }[];
}

interface ClusterNode {
  id: number;
  address: string;
  kafka: string | null;
  version: string | null;
  reachable: boolean;
  ready: boolean;
  disk_full: boolean;
  leaving: boolean;
  damaged_partitions: number;
  differing_options: string | null;
  fault: string | null;
  silent_ms: number | null;
  leaders: number;
  replicas: number;
  bytes: number;
}
interface ShardMember {
  node: number;
  role: "voter" | "learner" | "outline";
  lag: bigint | null;
  copied_bytes: number | null;
}
interface Shard {
  id: number;
  leader: number | null;
  term: number;
  partitions: number;
  bytes: number;
  members: ShardMember[];
}
interface Cluster {
  node: number | null;
  coordinator: number | null;
  nodes: ClusterNode[];
  shards: Shard[];
}

interface Pair {
  key?: string | null;
  key_base64?: string;
  value?: string | null;
  value_base64?: string;
}
interface LogRecord extends Pair {
  partition: number;
  offset: bigint;
  timestamp: bigint | null;
  value_text?: string;
  headers: Pair[];
}
interface RecordPage {
  records: LogRecord[];
  next_offset?: bigint;
  cursor?: string;
}
/** Query parameters that say where a read starts. */
type Place = Record<string, string>;
