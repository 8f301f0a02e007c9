import static java.nio.charset.StandardCharsets.UTF_8;

import java.io.File;
import java.io.IOException;
import java.nio.ByteBuffer;
import java.nio.file.Files;
import java.nio.file.Path;
import java.time.Duration;
import java.util.ArrayList;
import java.util.HashMap;
import java.util.HexFormat;
import java.util.List;
import java.util.Map;
import java.util.Properties;
import java.util.concurrent.Future;
import org.apache.kafka.clients.admin.Admin;
import org.apache.kafka.clients.admin.AlterConfigOp;
import org.apache.kafka.clients.admin.ConfigEntry;
import org.apache.kafka.clients.admin.ListTransactionsOptions;
import org.apache.kafka.clients.admin.NewPartitions;
import org.apache.kafka.clients.admin.NewTopic;
import org.apache.kafka.clients.admin.TransactionState;
import org.apache.kafka.clients.consumer.KafkaConsumer;
import org.apache.kafka.clients.consumer.OffsetAndMetadata;
import org.apache.kafka.clients.producer.KafkaProducer;
import org.apache.kafka.clients.producer.ProducerRecord;
import org.apache.kafka.common.TopicPartition;
import org.apache.kafka.common.config.ConfigResource;
import org.apache.kafka.common.header.Header;
import org.apache.kafka.common.record.internal.FileRecords;
import org.apache.kafka.common.serialization.ByteArrayDeserializer;
import org.apache.kafka.common.serialization.ByteArraySerializer;
import org.apache.kafka.common.utils.Utils;

/**
 * The commands of ../driver/clients.py, with Kafka's Java client. There are two more. {@code
 * segments TOPIC FILE...} checks segment files and prints their records. {@code transact TOPIC}
 * aborts one transaction and commits another, and prints what Admin sees at each step.
 * A file {@code client.properties} in the working directory adds to the settings.
 */
public final class JavaClient {
    private final Map<String, Object> config = new HashMap<>();
    private final String topic;

    private JavaClient(String bootstrap, String topic) throws IOException {
        config.put("bootstrap.servers", bootstrap);
        var file = Path.of("client.properties");
        if (Files.exists(file)) {
            var properties = new Properties();
            try (var reader = Files.newBufferedReader(file)) {
                properties.load(reader);
            }
            properties.forEach((name, value) -> config.put(name.toString(), value));
        }
        this.topic = topic;
    }

    public static void main(String[] arguments) throws Exception {
        var client = new JavaClient(arguments[0], arguments[2]);
        var rest = List.of(arguments).subList(3, arguments.length);
        switch (arguments[1]) {
            case "produce" -> client.produce(rest.get(0));
            case "consume" -> client.consume(rest.get(0), Integer.parseInt(rest.get(1)));
            case "transact" -> client.transact();
            case "segments" -> {
                for (String path : rest) {
                    client.printSegment(new File(path));
                }
            }
            default -> client.administer(arguments[1], rest);
        }
    }

    private void produce(String codec) throws Exception {
        config.put("compression.type", codec);
        var bytes = new ByteArraySerializer();
        try (var producer = new KafkaProducer<>(config, bytes, bytes)) {
            var deliveries = new ArrayList<Future<?>>();
            for (String line : new String(System.in.readAllBytes(), UTF_8).split("\n")) {
                deliveries.add(producer.send(parse(line.split(" "))));
            }
            for (var delivery : deliveries) {
                delivery.get();
            }
        }
    }

    private void consume(String group, int count) {
        config.put("group.id", group);
        config.put("auto.offset.reset", "earliest");
        config.put("enable.auto.commit", false);
        config.put("max.poll.records", 1);
        var bytes = new ByteArrayDeserializer();
        try (var consumer = new KafkaConsumer<>(config, bytes, bytes)) {
            consumer.subscribe(List.of(topic));
            var offsets = new HashMap<TopicPartition, OffsetAndMetadata>();
            for (int left = count; left > 0; ) {
                for (var record : consumer.poll(Duration.ofSeconds(1))) {
                    print(record.partition(), record.offset(), record.timestamp(),
                            record.key(), record.value(), record.headers().toArray());
                    offsets.put(new TopicPartition(topic, record.partition()),
                            new OffsetAndMetadata(record.offset() + 1, record.leaderEpoch(), ""));
                    left--;
                }
            }
            consumer.commitSync(offsets);
        }
    }

    private void transact() throws Exception {
        var settings = new HashMap<>(config);
        settings.put("transactional.id", topic);
        var bytes = new ByteArraySerializer();
        try (var admin = Admin.create(config);
                var producer = new KafkaProducer<>(settings, bytes, bytes)) {
            producer.initTransactions();
            for (String value : List.of("dropped", "kept")) {
                producer.beginTransaction();
                producer.send(new ProducerRecord<>(topic, 0, null, value.getBytes(UTF_8))).get();
                printTransaction(admin);
                if (value.equals("kept")) {
                    producer.commitTransaction();
                } else {
                    producer.abortTransaction();
                }
                printTransaction(admin);
            }
        }
    }

    private void printTransaction(Admin admin) throws Exception {
        var partition = new TopicPartition(topic, 0);
        var described = admin.describeTransactions(List.of(topic)).description(topic).get();
        var ongoing = new ListTransactionsOptions().filterStates(List.of(TransactionState.ONGOING));
        boolean listed = admin.listTransactions(ongoing).all().get().stream()
                .anyMatch(found -> found.transactionalId().equals(topic));
        var producer = admin.describeProducers(List.of(partition)).partitionResult(partition).get()
                .activeProducers().stream()
                .filter(found -> found.producerId() == described.producerId())
                .findAny().orElseThrow();
        System.out.println(described.state() + " " + listed + " " + described.topicPartitions() + " "
                + producer.currentTransactionStartOffset().orElse(-1) + " " + producer.lastSequence());
    }

    private void administer(String command, List<String> rest) throws Exception {
        var resource = new ConfigResource(ConfigResource.Type.TOPIC, topic);
        try (var admin = Admin.create(config)) {
            switch (command) {
                case "create" -> {
                    var created = new NewTopic(topic, Integer.parseInt(rest.get(0)), (short) 1);
                    created.configs(Map.of(rest.get(1), rest.get(2)));
                    admin.createTopics(List.of(created)).all().get();
                }
                case "grow" -> {
                    var count = NewPartitions.increaseTo(Integer.parseInt(rest.get(0)));
                    admin.createPartitions(Map.of(topic, count)).all().get();
                }
                case "set" -> {
                    var entry = new ConfigEntry(rest.get(0), rest.get(1));
                    var change = new AlterConfigOp(entry, AlterConfigOp.OpType.SET);
                    admin.incrementalAlterConfigs(Map.of(resource, List.of(change))).all().get();
                }
                case "describe" -> {
                    var found = admin.describeTopics(List.of(topic)).allTopicNames().get();
                    var settings = admin.describeConfigs(List.of(resource)).all().get();
                    System.out.println(found.get(topic).partitions().size());
                    System.out.println(settings.get(resource).get(rest.get(0)).value());
                }
                case "offsets" -> admin.listConsumerGroupOffsets(rest.get(0))
                        .partitionsToOffsetAndMetadata().get()
                        .forEach((at, commit) -> System.out.println(at.partition() + " " + commit.offset()));
                case "groups" -> admin.listGroups().all().get()
                        .forEach(group -> System.out.println(group.groupId()));
                case "delete" -> admin.deleteTopics(List.of(topic)).all().get();
                default -> throw new IllegalArgumentException("unknown command: " + command);
            }
        }
    }

    private void printSegment(File file) throws IOException {
        int partition = Integer.parseInt(file.getParentFile().getName().substring(topic.length() + 1));
        long validBytes = 0;
        try (var segment = FileRecords.open(file)) {
            for (var batch : segment.batches()) {
                batch.ensureValid();
                validBytes += batch.sizeInBytes();
                for (var record : batch) {
                    print(partition, record.offset(), record.timestamp(),
                            toBytes(record.key()), toBytes(record.value()), record.headers());
                }
            }
        }
        if (validBytes != file.length()) {
            throw new IOException(file + " has bytes after its last batch");
        }
    }

    private ProducerRecord<byte[], byte[]> parse(String[] words) {
        Integer partition = words[0].equals("-1") ? null : Integer.valueOf(words[0]);
        var record = new ProducerRecord<>(
                topic, partition, Long.valueOf(words[2]), decode(words[3]), decode(words[4]));
        for (int at = 5; at < words.length; at += 2) {
            record.headers().add(new String(decode(words[at]), UTF_8), decode(words[at + 1]));
        }
        return record;
    }

    private static void print(
            int partition, long offset, long timestamp, byte[] key, byte[] value, Header[] headers) {
        var line = new StringBuilder(partition + " " + offset + " " + timestamp);
        line.append(encode(key)).append(encode(value));
        for (Header header : headers) {
            line.append(encode(header.key().getBytes(UTF_8))).append(encode(header.value()));
        }
        System.out.println(line);
    }

    private static byte[] toBytes(ByteBuffer buffer) {
        return buffer == null ? null : Utils.toArray(buffer);
    }

    private static byte[] decode(String word) {
        return word.equals("-") ? null : HexFormat.of().parseHex(word.substring(1));
    }

    private static String encode(byte[] data) {
        return data == null ? " -" : " x" + HexFormat.of().formatHex(data);
    }
}
