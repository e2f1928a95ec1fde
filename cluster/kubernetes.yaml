# Shards, coordinators and a compactor, for an etcd and a bucket that you already have. Set those and the
# image below, and then:
#
#   kubectl create secret generic insitu --from-literal INSITU_API_KEY=... --from-literal INSITU_CLUSTER_KEY=... \
#       --from-literal AWS_ACCESS_KEY_ID=... --from-literal AWS_SECRET_ACCESS_KEY=...
#   kubectl apply -f cluster/kubernetes.yaml
#
# Prometheus can scrape /metrics on the port named `grpc`. Coordinators need INSITU_API_KEY as the bearer token, or an
# INSITU_READ_KEY that you add to the secret, and shards need INSITU_CLUSTER_KEY. See monitoring/ for rules and a dashboard.
# This file is checked against the Kubernetes schemas and the command's flags. It has never been run.
apiVersion: v1
kind: ConfigMap
metadata:
  name: insitu
data:
  # Each member by its own address, so that nodes can fail over between them.
  INSITU_ETCD: http://etcd-0.etcd:2379,http://etcd-1.etcd:2379,http://etcd-2.etcd:2379
  INSITU_STORE: s3://my-bucket/insitu
  INSITU_CACHE: /cache
  INSITU_LOG_FORMAT: json
  AWS_REGION: us-east-1
---
apiVersion: v1
kind: Service
metadata:
  name: insitu
spec:
  selector: {app: insitu, role: coordinator}
  # Qdrant's changes of payloads and settings are ordered only within one coordinator, so a client stays with one.
  sessionAffinity: ClientIP
  # The first port serves gRPC, HTTP and the web console.
  ports: [{name: grpc, port: 7700}, {name: qdrant-rest, port: 6333}, {name: qdrant-grpc, port: 6334}]
---
# Gives each shard a name. One that drains must still be found.
apiVersion: v1
kind: Service
metadata:
  name: insitu-shard
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app: insitu, role: shard}
  ports: [{name: grpc, port: 7701}]
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: insitu-shard
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: insitu, role: shard}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: insitu-coordinator
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: insitu, role: coordinator}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: insitu-shard
spec:
  replicas: 3
  serviceName: insitu-shard
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app: insitu, role: shard}
  template:
    metadata:
      labels: {app: insitu, role: shard}
    spec:
      enableServiceLinks: false
      securityContext: {runAsNonRoot: true, fsGroup: 10001}
      terminationGracePeriodSeconds: 340
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app: insitu, role: shard}
      containers:
        - name: shard
          image: insitu:latest
          imagePullPolicy: IfNotPresent
          args: [cluster, shard, --listen, "0.0.0.0:7701", --advertise, "$(POD).insitu-shard:7701"]
          envFrom:
            - configMapRef: {name: insitu}
            - secretRef: {name: insitu}
          env:
            - name: POD
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
          ports: [{name: grpc, containerPort: 7701}]
          readinessProbe: {httpGet: {path: /readyz, port: grpc}}
          livenessProbe: {httpGet: {path: /healthz, port: grpc}, timeoutSeconds: 5}
          resources: {requests: {cpu: "2", memory: 8Gi}}
          volumeMounts: [{name: cache, mountPath: /cache}]
  volumeClaimTemplates:
    - metadata: {name: cache}
      spec:
        accessModes: [ReadWriteOnce]
        resources: {requests: {storage: 32Gi}}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: insitu-coordinator
spec:
  replicas: 2
  selector:
    matchLabels: {app: insitu, role: coordinator}
  template:
    metadata:
      labels: {app: insitu, role: coordinator}
    spec:
      enableServiceLinks: false
      securityContext: {runAsNonRoot: true, fsGroup: 10001}
      terminationGracePeriodSeconds: 40
      containers:
        - name: coordinator
          image: insitu:latest
          imagePullPolicy: IfNotPresent
          args: [cluster, coordinator, --listen, "0.0.0.0:7700", --no-compactor, --qdrant-listen, "0.0.0.0:6333,0.0.0.0:6334"]
          envFrom:
            - configMapRef: {name: insitu}
            - secretRef: {name: insitu}
          # Endpoints take a moment to learn that a pod is going.
          lifecycle: {preStop: {exec: {command: [sleep, "5"]}}}
          ports:
            - {name: grpc, containerPort: 7700}
            - {name: qdrant-rest, containerPort: 6333}
            - {name: qdrant-grpc, containerPort: 6334}
          readinessProbe: {httpGet: {path: /readyz, port: grpc}}
          livenessProbe: {httpGet: {path: /healthz, port: grpc}, timeoutSeconds: 5}
          resources: {requests: {cpu: "2", memory: 2Gi}}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: insitu-compactor
spec:
  replicas: 1
  selector:
    matchLabels: {app: insitu, role: compactor}
  template:
    metadata:
      labels: {app: insitu, role: compactor}
    spec:
      enableServiceLinks: false
      securityContext: {runAsNonRoot: true, fsGroup: 10001}
      containers:
        - name: compactor
          image: insitu:latest
          imagePullPolicy: IfNotPresent
          args: [cluster, compactor]
          envFrom:
            - configMapRef: {name: insitu}
            - secretRef: {name: insitu}
          resources: {requests: {cpu: "2", memory: 8Gi}}
          volumeMounts: [{name: cache, mountPath: /cache}]
      volumes: [{name: cache, emptyDir: {}}]
