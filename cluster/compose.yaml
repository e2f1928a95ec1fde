# Three shards and a coordinator on one machine, with a volume for the store:
#
#   INSITU_API_KEY=... INSITU_CLUSTER_KEY=... docker compose -f cluster/compose.yaml up --build
#
# Clients and the web console are then at http://127.0.0.1:7700, and Qdrant's clients at ports 6333 and 6334.
# This file is checked against the Compose schema and the command's flags. It has never been run.
name: insitu

x-node: &node
  build:
    context: ..
    dockerfile: cluster/Dockerfile
  restart: unless-stopped
  depends_on: [etcd]
  environment:
    INSITU_ETCD: http://etcd:2379
    INSITU_STORE: /store
    INSITU_CACHE: /cache
    INSITU_API_KEY: ${INSITU_API_KEY:?set a key for clients}
    INSITU_CLUSTER_KEY: ${INSITU_CLUSTER_KEY:?set a key for the nodes}

services:
  etcd:
    image: bitnamilegacy/etcd:3.5
    restart: unless-stopped
    environment:
      # Only this file's own network reaches it.
      ALLOW_NONE_AUTHENTICATION: "yes"
      ETCD_ADVERTISE_CLIENT_URLS: http://etcd:2379
      ETCD_AUTO_COMPACTION_RETENTION: 10m
    volumes: ["etcd:/bitnami/etcd"]
  # The shards stop together, so they do not wait for each other to take over their slices.
  shard-1:
    <<: *node
    command: cluster shard --listen 0.0.0.0:7701 --advertise shard-1:7701 --drain-timeout-ms 0
    volumes: ["store:/store", "shard-1:/cache"]
  shard-2:
    <<: *node
    command: cluster shard --listen 0.0.0.0:7701 --advertise shard-2:7701 --drain-timeout-ms 0
    volumes: ["store:/store", "shard-2:/cache"]
  shard-3:
    <<: *node
    command: cluster shard --listen 0.0.0.0:7701 --advertise shard-3:7701 --drain-timeout-ms 0
    volumes: ["store:/store", "shard-3:/cache"]
  coordinator:
    <<: *node
    command: cluster coordinator --listen 0.0.0.0:7700 --qdrant-listen 0.0.0.0:6333 --qdrant-listen 0.0.0.0:6334
    ports: ["127.0.0.1:7700:7700", "127.0.0.1:6333:6333", "127.0.0.1:6334:6334"]
    # Requests under way get 30 s to finish.
    stop_grace_period: 40s
    volumes: ["store:/store", "coordinator:/cache"]

volumes:
  etcd:
  store:
  shard-1:
  shard-2:
  shard-3:
  coordinator:
