// The commands of ../driver/clients.py, with KafkaJS.
"use strict";

const { readFileSync } = require("node:fs");
const { CompressionTypes, ConfigResourceTypes, Kafka, Partitioners, logLevel } = require("kafkajs");

const [bootstrap, command, topic, ...rest] = process.argv.slice(2);
const kafka = new Kafka({
  brokers: [bootstrap],
  logLevel: logLevel.WARN,
  // Standard output is for records.
  logCreator: () => (entry) => console.error(entry.log),
});

/** @param {string} word */
const decode = (word) => (word === "-" ? null : Buffer.from(word.slice(1), "hex"));

/** @param {Buffer | string | null | undefined} data */
function encode(data) {
  if (data == null) return "-";
  return `x${(typeof data === "string" ? Buffer.from(data) : data).toString("hex")}`;
}

/**
 * @param {string} line
 * @returns {import("kafkajs").Message}
 */
function parseRecord(line) {
  const [partition, , timestamp, key, value, ...words] = line.split(" ");
  /** @type {Record<string, Buffer[]>} */
  const headers = {};
  for (let at = 0; at < words.length; at += 2) {
    const data = decode(words[at + 1]);
    if (data === null) throw new Error("KafkaJS cannot send a null header");
    (headers[String(decode(words[at]))] ??= []).push(data);
  }
  return {
    partition: partition === "-1" ? undefined : Number(partition),
    timestamp,
    key: decode(key),
    value: decode(value),
    headers,
  };
}

/** @param {string} codec */
async function produce(codec) {
  const producer = kafka.producer({ createPartitioner: Partitioners.DefaultPartitioner });
  await producer.connect();
  await producer.send({
    topic,
    compression: codec === "gzip" ? CompressionTypes.GZIP : CompressionTypes.None,
    messages: readFileSync(0, "utf8").trimEnd().split("\n").map(parseRecord),
  });
  await producer.disconnect();
}

/**
 * @param {string} groupId
 * @param {number} count
 */
async function consume(groupId, count) {
  const consumer = kafka.consumer({ groupId, maxWaitTimeInMs: 200 });
  await consumer.connect();
  await consumer.subscribe({ topic, fromBeginning: true });
  let left = count;
  await new Promise((resolve, reject) => {
    consumer.on(consumer.events.CRASH, (event) => reject(event.payload.error));
    /** @type {import("kafkajs").EachMessageHandler} */
    const eachMessage = async ({ partition, message }) => {
      if (left === 0) return;
      left -= 1;
      const headers = Object.entries(message.headers ?? {}).flatMap(([name, values]) =>
        [values].flat().flatMap((value) => [name, value]),
      );
      const fields = [message.key, message.value, ...headers].map(encode);
      console.log([partition, message.offset, message.timestamp, ...fields].join(" "));
      const offset = String(Number(message.offset) + 1);
      await consumer.commitOffsets([{ topic, partition, offset }]);
      if (left === 0) resolve(undefined);
    };
    consumer.run({ autoCommit: false, eachMessage }).catch(reject);
  });
  await consumer.disconnect();
}

/** @param {import("kafkajs").Admin} admin */
async function administer(admin) {
  const resource = { type: ConfigResourceTypes.TOPIC, name: topic };
  switch (command) {
    case "create": {
      const configEntries = [{ name: rest[1], value: rest[2] }];
      await admin.createTopics({ topics: [{ topic, numPartitions: Number(rest[0]), configEntries }] });
      break;
    }
    case "grow":
      await admin.createPartitions({ topicPartitions: [{ topic, count: Number(rest[0]) }] });
      break;
    case "set": {
      const configEntries = [{ name: rest[0], value: rest[1] }];
      await admin.alterConfigs({ validateOnly: false, resources: [{ ...resource, configEntries }] });
      break;
    }
    case "describe": {
      const { topics } = await admin.fetchTopicMetadata({ topics: [topic] });
      const { resources } = await admin.describeConfigs({
        includeSynonyms: false,
        resources: [{ ...resource, configNames: [rest[0]] }],
      });
      console.log(`${topics[0].partitions.length} ${resources[0].configEntries[0].configValue}`);
      break;
    }
    case "offsets": {
      const [{ partitions }] = await admin.fetchOffsets({ groupId: rest[0], topics: [topic] });
      for (const { partition, offset } of partitions) console.log(`${partition} ${offset}`);
      break;
    }
    case "groups":
      for (const { groupId } of (await admin.listGroups()).groups) console.log(groupId);
      break;
    case "delete":
      await admin.deleteTopics({ topics: [topic] });
      break;
    default:
      throw new Error(`unknown command: ${command}`);
  }
}

async function main() {
  if (command === "produce") return produce(rest[0]);
  if (command === "consume") return consume(rest[0], Number(rest[1]));
  const admin = kafka.admin();
  await admin.connect();
  await administer(admin);
  return admin.disconnect();
}

main().catch((error) => {
  console.error(error);
  process.exit(1);
});
