# Three shards and a coordinator on one machine, with a volume for the store:
#
#   INSITU_API_KEY=... INSITU_CLUSTER_KEY=... docker compose -f cluster/compose.yaml up --build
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
  shard-1:
    <<: *node
    command: cluster shard --listen 0.0.0.0:7701 --advertise shard-1:7701
    volumes: ["store:/store", "shard-1:/cache"]
  shard-2:
    <<: *node
    command: cluster shard --listen 0.0.0.0:7701 --advertise shard-2:7701
    volumes: ["store:/store", "shard-2:/cache"]
  shard-3:
    <<: *node
    command: cluster shard --listen 0.0.0.0:7701 --advertise shard-3:7701
    volumes: ["store:/store", "shard-3:/cache"]
  coordinator:
    <<: *node
    command: cluster coordinator --listen 0.0.0.0:7700
    ports: ["127.0.0.1:7700:7700"]
    volumes: ["store:/store", "coordinator:/cache"]

volumes:
  etcd:
  store:
  shard-1:
  shard-2:
  shard-3:
  coordinator:
