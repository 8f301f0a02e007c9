services:
  lowwater:
    build: .
    environment:
      # Turns authentication on. Put it in a file named .env beside this one.
      LOWWATER_ADMIN_TOKEN: ${LOWWATER_ADMIN_TOKEN:?set it to a long random secret}
      # For `docker compose exec lowwater lowwater ...`.
      LOWWATER_TOKEN: ${LOWWATER_ADMIN_TOKEN}
      # Kafka clients connect to the address that they are told, and the host may not reach the container's own.
      LOWWATER_ADVERTISE: localhost
    # There is no TLS, which is why these are published on loopback alone.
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
