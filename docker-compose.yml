services:
  lowwater:
    build: .
    environment:
      # Clients are not authenticated, which is why the port is published on loopback alone.
      LOWWATER_ALLOW_ANONYMOUS: "true"
    ports:
      - "127.0.0.1:8082:8082"
    volumes:
      - data:/data
    read_only: true
    cap_drop: [ALL]
    restart: unless-stopped
    # Time to finish requests and write a checkpoint.
    stop_grace_period: 30s

volumes:
  data:
