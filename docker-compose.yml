services:
  lowwater:
    build: .
    environment:
      # Clients are not authenticated, which is why the ports are published on loopback alone.
      LOWWATER_ALLOW_ANONYMOUS: "true"
      # Kafka clients connect to the address that they are told, and the host may not reach the container's own.
      LOWWATER_ADVERTISE: localhost
    ports:
      - "127.0.0.1:8082:8082"
      - "127.0.0.1:9092:9092"
    volumes:
      - data:/data
    read_only: true
    cap_drop: [ALL]
    restart: unless-stopped
    # Time to finish requests and write a checkpoint.
    stop_grace_period: 30s

volumes:
  data:
