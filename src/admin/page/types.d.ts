// The parts of the API's answers that the page reads. docs/admin.md describes them.

export interface Overview {
  version: string;
  uptime_seconds: number;
  ready: boolean;
  warnings: string[];
  pools: Record<string, Pool>;
}

export interface Pool {
  ring: { layout: string };
  points: number;
  fingerprint: string;
  warnings: string[];
  on_failure: "next" | "wait" | "reject";
  affinity: boolean;
  split: { pool: string; share: number }[] | null;
  in_flight: number;
  waiting: number;
  requests_per_second: number;
  sticking: Sticking;
  backends: Backend[];
}

export interface Sticking {
  verdict: "yes" | "doubtful" | "no" | "unknown" | "by_load";
  grounds: string[];
  keyless: number;
  away: number;
  failed: number;
  learned: number;
  unreturned: number;
  candidates: string[];
  preset: string | null;
  moves: Record<string, number>;
}

export interface Backend {
  name: string;
  address: string;
  weight: number;
  zone: string | null;
  state: "active" | "drain" | "down";
  backup: boolean;
  overridden: string[];
  health: "up" | "down" | "probing";
  cause: string;
  terminating: boolean;
  takes_new_keys: boolean;
  drained: boolean;
  ring_share: number;
  traffic_share: number;
  in_flight: number;
  cap: number | null;
  tunnels: number;
  pins: number;
  spills: number;
  statuses: Record<string, number>;
}

export interface Lookup {
  key: string;
  hashed: string;
  position: string;
  fraction: number;
  partition: number | null;
  split_pool: string | null;
  home: string | null;
  preference: string[];
  backend: string | null;
  reason: string;
  pin: string | null;
  passed_over: { backend: string; reason: string }[];
}

export interface Picture {
  exact: boolean;
  arcs: { from: number; to: number; backend: string }[];
}

export interface WhatIf {
  moved: number;
  minimum: number;
  modulo: number;
  shares: { backend: string; before: number; after: number }[];
  transfers: { from: string | null; to: string | null; share: number }[];
  moving: Picture;
}

export interface HotKey {
  key: string | null;
  digest: string;
  truncated: boolean;
  backend: string | null;
  share: number;
  requests_per_second: number;
}

export interface PoolEvent {
  time: string;
  severity: "info" | "warning";
  pool: string | null;
  backend: string | null;
  what: string;
  cause: string | null;
}
