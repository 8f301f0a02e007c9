x-container: &container
  build: .
  read_only: true
  cap_drop: [ALL]
  restart: unless-stopped
  # Time to finish requests and write a checkpoint.
  stop_grace_period: 30s

x-environment: &environment
  # Turns authentication on. Put it in a file named .env beside this one, that only you can read.
  LOWWATER_ADMIN_TOKEN: ${LOWWATER_ADMIN_TOKEN:?set it to a long random secret}
  # For `docker compose exec lowwater lowwater ...`.
  LOWWATER_TOKEN: ${LOWWATER_ADMIN_TOKEN}
  # Kafka clients connect to the address that they are told, and the host may not reach the container's own.
  LOWWATER_ADVERTISE: localhost

x-node: &node
  <<: *container
  profiles: [cluster]

x-cluster: &cluster
  <<: *environment
  # Another long random secret for .env. The nodes ask for it, since Compose would ask one broker too.
  LOWWATER_CLUSTER_SECRET: ${LOWWATER_CLUSTER_SECRET:-}
  LOWWATER_PEERS: 1=node1:7083,2=node2:7084,3=node3:7085

services:
  lowwater:
    <<: *container
    environment: *environment
    # There is no TLS, which is why these are published on loopback alone.
    ports:
      - "127.0.0.1:8082:8082"
      - "127.0.0.1:9092:9092"
    volumes:
      - data:/data

  # Three nodes beside it: `docker compose --profile cluster up`. To start them alone, name them.
  # Each listens on the ports that it is published at, since those are what it tells clients.
  node1:
    <<: *node
    environment:
      <<: *cluster
      LOWWATER_NODE_ID: "1"
      LOWWATER_PEER_LISTEN: 0.0.0.0:7083
      LOWWATER_HTTP: 0.0.0.0:8083
      LOWWATER_KAFKA: 0.0.0.0:9093
      LOWWATER_URL: http://localhost:8083
    ports:
      - "127.0.0.1:8083:8083"
      - "127.0.0.1:9093:9093"
    volumes:
      - node1:/data

  node2:
    <<: *node
    environment:
      <<: *cluster
      LOWWATER_NODE_ID: "2"
      LOWWATER_PEER_LISTEN: 0.0.0.0:7084
      LOWWATER_HTTP: 0.0.0.0:8084
      LOWWATER_KAFKA: 0.0.0.0:9094
      LOWWATER_URL: http://localhost:8084
    ports:
      - "127.0.0.1:8084:8084"
      - "127.0.0.1:9094:9094"
    volumes:
      - node2:/data

  node3:
    <<: *node
    environment:
      <<: *cluster
      LOWWATER_NODE_ID: "3"
      LOWWATER_PEER_LISTEN: 0.0.0.0:7085
      LOWWATER_HTTP: 0.0.0.0:8085
      LOWWATER_KAFKA: 0.0.0.0:9095
      LOWWATER_URL: http://localhost:8085
    ports:
      - "127.0.0.1:8085:8085"
      - "127.0.0.1:9095:9095"
    volumes:
      - node3:/data

volumes:
  data:
  node1:
  node2:
  node3:
