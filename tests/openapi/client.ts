// What a user of openapi-typescript and openapi-fetch would write. It is compiled, and never run.

import createClient from "openapi-fetch";
import type { paths } from "./schema";

const client = createClient<paths>();

export async function readPartition(topic: string): Promise<number | undefined> {
  const { data } = await client.GET("/v1/topics/{topic}/partitions/{partition}/records", {
    params: { path: { topic, partition: 0 }, query: { offset: 0, wait: 500, max_bytes: "1MiB" } },
  });
  return data?.records[0]?.offset ?? data?.next_offset;
}

export async function readTopic(topic: string): Promise<string | undefined> {
  const path = { topic };
  const first = await client.GET("/v1/topics/{topic}/records", {
    params: { path, query: { time: Date.now() } },
  });
  const { data } = await client.POST("/v1/topics/{topic}/records/read", {
    params: { path },
    body: { cursor: first.data?.cursor },
  });
  return data?.records[0]?.value_text;
}

export async function work(group: string): Promise<boolean> {
  const { data, error } = await client.POST("/v1/groups/{group}/poll", {
    params: { path: { group: "-" }, query: { group } },
    body: { topics: ["orders"], wait: "1s" },
  });
  // @ts-expect-error A code that is misspelt must not compile.
  if (error?.code === "lease_lots") return false;
  return error ? error.code === "lease_lost" : data.records.length > 0;
}

export async function produce(topic: string): Promise<number | undefined> {
  const { data } = await client.POST("/v1/topics/{topic}/records", {
    params: { path: { topic } },
    body: [{ key: "ann", value: { total: 12.5 } }],
  });
  return data?.offsets[0]?.offset;
}
